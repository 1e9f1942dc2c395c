"""Comparing a run that is about to be stored with the earlier runs of its command, and saying what came of it."""

import json
from typing import NamedTuple

from xtrace.lookup.confirm.relaxing import Relaxed, withdraw
from xtrace.lookup.confirm.sameness import differences, first_difference, outcome_digest
from xtrace.lookup.confirm.trials import Standing, Trial, judge, keep_trial, read_trials
from xtrace.lookup.key.strong import relocated_values
from xtrace.lookup.key.weak import WeakKey
from xtrace.lookup.outcomes import Miss
from xtrace.lookup.result import Result
from xtrace.lookup.result_store import ResultStore
from xtrace.lookup.save.entry import CacheEntry
from xtrace.model.digest import Digest, digest_bytes
from xtrace.record.derive.lineage import Lineage
from xtrace.record.run import Run, Source

_READINGS = {
    Source.CLOCK: "read the clock",
    Source.DATE: "formatted the present time",
    Source.RANDOM: "drew random bytes",
    Source.TIMER: "measured time",
}
_WAY_OUT = "make the command repeatable, as by a fixed seed or SOURCE_DATE_EPOCH, or serve one result with --trust"


class Verdict(NamedTuple):
    """What the comparison with earlier runs came to."""

    trial: Trial | None
    """None if the result needs no confirming."""
    differences: list[str]
    """From the stored result that the run repeated."""
    note: str = ""
    """For `xtrace explain`. It may quote the command's output."""


def compare_with_earlier_runs(run: Run, key: WeakKey, miss: Miss, relaxed: Relaxed, results: ResultStore) -> Verdict:
    """Decide whether a run's result may be served, and add it to the command's trials.

    Raises StoreError and OSError.
    """
    obtained, store, entry = run.obtained, results.backing_store, relaxed.entry
    keys = [miss.expected] if miss.expected else []
    earlier = list(results.served_or_not(store if keys else store.local, keys, run.context))
    moved = [old for old in earlier if old.relaxation and old.relaxation.outcome == relaxed.outcome]
    for old in earlier:
        if miss.expected and old.relaxation and old not in moved:
            withdraw(store, miss.expected, old.relaxation)
    if not obtained.amounts:
        lines = [line for old in earlier if old not in moved for line in _differences(old, entry.result, None)]
        if not obtained.valid_until:
            return Verdict(None, lines)
        # A step inside it holds only for a time.
        return Verdict(Trial("", entry.strong, "", 0, 0, {}, Standing.CONFIRMED, obtained.valid_until), lines)

    if entry.strong != miss.expected:
        earlier += results.served_or_not(store.local, [entry.strong], run.context)
    outcome = relaxed.outcome or outcome_digest(entry.result, entry.blob_openers)
    new = Trial(trials_key(key, run, entry), entry.strong, outcome, run.started_ns, run.ended_ns, obtained.amounts)
    trials = read_trials(store, new.key)
    new = judge(new, obtained, trials, [*(old.trial for old in earlier if old.trial), *relaxed.repeats])
    if not obtained.shown_time:
        keep_trial(store, new, trials)

    differing = [old for old in earlier if not (old.trial and old.trial.outcome == outcome)]
    lines = _differences(differing[0], entry.result, outcome) if differing and miss.expected else []
    if new.standing == Standing.DISPUTED:
        where = differing and first_difference(differing[0], entry.result, store.local, entry.blob_openers)
        note = f"two runs with the same inputs disagreed{f': {where}' if where else ''}\n{_WAY_OUT}"
    elif new.standing == Standing.UNCONFIRMED:
        note = f"{_causes(run)}, so the result is served once a run in another second has given the same"
        note += "\nrun it again, or use `xtrace confirm` or --trust"
    else:
        note = "the two runs agreed, so the result is served from now on" if miss.is_to_confirm else ""
    return Verdict(new, lines, note)


def trials_key(key: WeakKey, run: Run, entry: CacheEntry) -> Digest:
    """The key of a command's trials, made from its command line, variables and code.

    Declared inputs are left out, since a confirmation carries over edits to them as to any other data.
    """
    code = run.obtained.code
    if code is None:
        return digest_bytes(f"xtrace-trials-of-inputs {entry.strong}".encode())
    pins = zip(entry.candidate.paths, entry.pins, strict=True)
    contents = [(path, pin.rpartition(" ")[2]) for path, pin in pins if path in code]
    variables = relocated_values(entry.candidate.variables, run.context)
    parts = [key.arguments, variables, key.settings, contents, sorted(set(run.obtained.inline_code))]
    return digest_bytes(json.dumps(["xtrace-trials", *parts]).encode())


def _differences(old: Result, new: Result, outcome: Digest | None) -> list[str]:
    if old.rooted_text and new.rooted_text and old.rooted_text.outcome == new.rooted_text.outcome:
        return []
    files = list(differences(old, new, printed_differs=False))
    differs = not files if outcome and old.trial else old.printed != new.printed
    return list(differences(old, new, printed_differs=differs))


def _causes(run: Run) -> str:
    obtained = run.obtained
    readings = [
        f"{Lineage(run.processes).name(process)} {_READINGS[source]}" for source, process in obtained.sources.items()
    ]
    return ", ".join([*readings, *filter(None, [obtained.doubt])]) or "a step of it is not confirmed"
