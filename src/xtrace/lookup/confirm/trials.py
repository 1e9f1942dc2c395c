"""Whether a result whose run obtained the time or random bytes may be served.

Each such run is a trial. The store keeps a command's trials under a key made from the command and its code, and shares
them as it does pathsets. Two trials that agree confirm the command, and two that disagree withdraw that.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from enum import StrEnum
from typing import NamedTuple

from xtrace.evidence.run_clock import Period, end_of
from xtrace.model.digest import Digest
from xtrace.model.document import checked
from xtrace.record.run import Obtained, Source
from xtrace.store.protocol import Store

_FORMAT = ("xtrace-trial", 1)
_SECOND = 10**9


class Standing(StrEnum):
    """What is known about a result."""

    UNCONFIRMED = "unconfirmed"
    CONFIRMED = "confirmed"
    """Another run, in another second, gave the same result."""
    CARRIED_OVER = "carried-over"
    """The command was confirmed with other inputs."""
    DISPUTED = "disputed"
    """Another run with the same inputs gave another result."""


class Trial(NamedTuple):
    """One run of a command, as far as later runs are compared with it."""

    key: Digest
    """Of the command and its code."""
    strong: Digest
    outcome: Digest
    """Equal for runs that gave the same result."""
    started_ns: int
    ended_ns: int
    obtained: Mapping[str, int]
    standing: str = Standing.UNCONFIRMED
    valid_until: int = 0
    """In seconds. 0 means for ever."""
    periods_apart: int = 0
    """For a confirmed trial: 1 if the run that it agreed with was on another day, and 2 if in another month."""

    def has_expired(self, now_ns: int) -> bool:
        return 0 < self.valid_until <= now_ns // _SECOND

    def is_served(self, now_ns: int) -> bool:
        return self.standing in (Standing.CONFIRMED, Standing.CARRIED_OVER) and not self.has_expired(now_ns)

    def encode(self) -> bytes:
        return json.dumps([*_FORMAT, *self], separators=(",", ":")).encode()


def read_trials(store: Store, key: Digest) -> list[Trial]:
    """A command's trials, newest first. Those that are damaged or of another version are skipped. Raises StoreError."""
    trials = []
    for data in store.candidates(key):
        with suppress(ValueError, TypeError, RecursionError):
            name, version, *fields = json.loads(data)
            if (name, version) == _FORMAT:
                trials.append(checked(Trial(*fields)))
    return trials


def is_withdrawn(trials: Sequence[Trial]) -> bool:
    return any(trial.standing == Standing.DISPUTED for trial in trials)


def judge(new: Trial, obtained: Obtained, trials: Sequence[Trial], same_inputs: Sequence[Trial]) -> Trial:
    """Give a new trial its standing. `same_inputs` are earlier ones whose results fitted the disk before this run."""
    if obtained.shown_time:
        return new
    repeats = [*same_inputs, *(trial for trial in trials if trial.strong == new.strong)]
    current = [repeat for repeat in repeats if not repeat.has_expired(new.started_ns)]
    if any(repeat.outcome != new.outcome or repeat.standing == Standing.DISPUTED for repeat in current):
        return _limited(new._replace(standing=Standing.DISPUTED), obtained, 0)

    # Once a command has disagreed with itself, what it did with other inputs shows nothing.
    others = [] if is_withdrawn(trials) else trials
    agreeing = [t for t in [*repeats, *others] if t.outcome == new.outcome and _are_in_other_seconds(t, new)]
    covering = [t for t in others if t.standing == Standing.CONFIRMED and _covers(t.obtained, new.obtained)]
    apart = max([0, *(t.periods_apart for t in covering), *(_periods_apart(t, new) for t in agreeing)])
    if agreeing:
        most = {source: max(t.obtained.get(source, 0) for t in [new, *agreeing]) for source in new.obtained}
        new = new._replace(standing=Standing.CONFIRMED, obtained=most, periods_apart=apart)
    elif covering and not obtained.doubt:
        new = new._replace(standing=Standing.CARRIED_OVER)
    return _limited(new, obtained, apart)


def keep_trial(store: Store, new: Trial, trials: Sequence[Trial]) -> None:
    """Add it if a later run can learn from it. Raises StoreError."""
    is_known = any(t[:3] == new[:3] and t.standing == new.standing and not t.valid_until for t in trials)
    is_dispute_known = new.standing == Standing.DISPUTED and any(t.strong == new.strong for t in _disputed(trials))
    if is_known or is_dispute_known or (new.standing == Standing.CARRIED_OVER and not new.valid_until):
        return
    # A store forgets its oldest values, and must not forget a withdrawal before a confirmation.
    for trial in [new, *_disputed(trials)[:1]]:
        store.add_candidate(new.key, trial.encode())


def _disputed(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.standing == Standing.DISPUTED]


def _are_in_other_seconds(one: Trial, other: Trial) -> bool:
    first, second = sorted((one, other), key=lambda trial: trial.started_ns)
    return second.started_ns - first.started_ns >= _SECOND or first.ended_ns // _SECOND < second.started_ns // _SECOND


def _covers(confirmed: Mapping[str, int], obtained: Mapping[str, int]) -> bool:
    return all(amount <= confirmed.get(source, 0) for source, amount in obtained.items())


def _periods_apart(one: Trial, other: Trial) -> int:
    ends = [{end_of(period, trial.started_ns // _SECOND) for trial in (one, other)} for period in Period][:2]
    return sum(len(pair) > 1 for pair in ends)


def _limited(trial: Trial, obtained: Obtained, periods_apart: int) -> Trial:
    """The trial, with the time until which its result holds.

    A program that formats the present time may use only the weekday or the month, which no search can find. So its
    result holds for the day, until runs on two days have agreed, and then for the month in the same way.
    """
    limits = [obtained.valid_until]
    if Source.DATE in trial.obtained and periods_apart < 2:
        limits.append(end_of(list(Period)[periods_apart], trial.started_ns // _SECOND, obtained.zone_offset))
    return trial._replace(valid_until=min(filter(None, limits), default=0))
