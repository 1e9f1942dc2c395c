"""What a build says as it ends: its gain, and when most steps ran, the main cause and its remedy."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from xtrace.build import archive
from xtrace.build.analysis.flow import Flow
from xtrace.build.analysis.misses import MissCause, explain_misses
from xtrace.build.record import BuildRecord
from xtrace.driver.advice import ONE_PATH, advise_on_step
from xtrace.driver.call import Call
from xtrace.driver.miss_kinds import MissKind, kind_of_miss
from xtrace.store.protocol import Store, StoreError

# Each is read whole, while the user waits.
_EARLIER_BUILDS = 2
_REMEDIES = {
    MissKind.LOCATION: ONE_PATH,
    MissKind.REMOVED: "raise cache-size, unless the cache was cleared",
    MissKind.OTHER: "see `xtrace explain`",
}
# A run that was stored on another machine tells which files and variables it used, but not what they held.
_STORED_ELSEWHERE = "a stored run used the same files"
_UNKNOWN = "a file or a variable differs from the run that was stored"
_UNKNOWN_OR_MOVED = "a file, a variable or the checkout's path differs from the run that was stored"


def cause_lines(call: Call, store: Store, build: BuildRecord) -> list[str]:
    """Lines on the main cause of a build's misses. Empty unless more than half of the steps ran."""
    total, hit, _ = build.counts
    if 2 * hit >= total:
        return []
    earlier = islice(_earlier_builds(call, store), _EARLIER_BUILDS)
    first = _first_causes(explain_misses(Flow(build.steps, None), earlier))
    # A build tool that cannot be stored costs little, since its steps can be.
    enclosing = {step.parent for step in build.steps}
    first = [why for why in first if why.step.outcome != "uncacheable" or why.step.id not in enclosing] or first
    kinds = [_kind(why) for why in first]
    ((kind, _),) = Counter(kinds).most_common(1)
    alike = [why for why, its_kind in zip(first, kinds, strict=True) if its_kind == kind]
    ((reason, count),) = Counter(text for why in alike for text in _reasons(why)).most_common(1)
    example = next(why for why in alike if reason in _reasons(why))
    remedy = _remedy(call, example, reason)
    if 2 * count <= len(alike) and count < len(alike):
        reason, count = f"{reason}, and the like", len(alike)
    cause = f"main cause, for {count} step{'s' * (count != 1)}: {reason}"
    return [cause, *f"fix: {remedy}".split("\n")] if remedy else [f"{cause} (now stored for next time)"]


def _earlier_builds(call: Call, store: Store) -> Iterator[tuple[str, BuildRecord]]:
    with suppress(StoreError, OSError):
        for other in call.history.entries(patience_s=0):
            if other.result.steps and other.result.outcome != "hit":
                (build,) = archive.load(store.local, [archive.run_key(other.id)])
                yield from [(other.id, build)] if build else []


def _first_causes(causes: dict[int, MissCause]) -> list[MissCause]:
    """The first cause of each step that ran: its own, or that of the step which began the chain that led to it."""
    first: dict[int, MissCause] = {}
    for number, why in causes.items():
        first[number] = first.get(why.caused_by[0], why) if why.caused_by else why
    return list(first.values())


def _kind(why: MissCause) -> str:
    step = why.step
    return step.reason.partition(":")[0] if step.outcome == "uncacheable" else kind_of_miss(why.reasons[0])


def _reasons(why: MissCause) -> list[str]:
    """A step's reasons, without what differs between steps with the same cause, such as the place of an argument."""
    reasons = why.reasons
    if why.step.outcome == "uncacheable":
        return reasons[:1]
    if reasons[0].startswith(_STORED_ELSEWHERE):
        return [_UNKNOWN_OR_MOVED if "where its checkout is" in reasons[-1] else _UNKNOWN]
    return list(dict.fromkeys(re.sub(r"^argument \d+", "an argument", reason) for reason in reasons))


def _remedy(call: Call, why: MissCause, reason: str) -> str:
    """What to do about a cause of misses. Empty if nothing is needed."""
    step, kind = why.step, kind_of_miss(why.reasons[0])
    if step.outcome == "uncacheable":
        return advise_on_step([step.reason], [])[0]
    if reason == _UNKNOWN_OR_MOVED:
        return f"if it is the path, {ONE_PATH}"
    if kind in _REMEDIES:
        return _REMEDIES[kind]
    if advice := advise_on_step([], [reason]):
        return advice[0]
    if not step.strong:
        return "run a build that may write to the cache, since this one stored nothing"
    if kind == MissKind.UNCONFIRMED and "disagreed" in step.reason:
        return "see `xtrace explain`, which shows where they differ"
    if kind == MissKind.NEW and not why.differences and call.is_in_ci and not call.settings.remote:
        return "to keep the cache from one CI job to the next, use --remote, or save and restore XTRACE_DIR"
    return ""
