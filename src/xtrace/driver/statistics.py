"""Adding one command's outcome, or those of its steps, to the store's running totals."""

from collections import Counter
from contextlib import closing, suppress

from xtrace.build.record import BuildRecord
from xtrace.driver.call import Call
from xtrace.driver.miss_kinds import kind_of_miss
from xtrace.history.entry import HistoryEntry
from xtrace.history.statistics import Statistics, StatisticsFile
from xtrace.model.document import VersionError


def add_later(call: Call, entry: HistoryEntry, build: BuildRecord | None) -> None:
    """Add to the totals after the reply.

    The file is opened now, so that no new name appears once the command has returned. Failure costs only a count.
    """
    try:
        file = StatisticsFile(call.settings.dir)
    except OSError:
        return

    def add() -> None:
        with closing(file), suppress(OSError, VersionError):
            file.add(_counts(entry, build))

    call.later(add)


def _counts(entry: HistoryEntry, build: BuildRecord | None) -> Statistics:
    result = entry.result
    hits = result.steps["hit"] if result.steps else int(result.outcome == "hit")
    remote = result.remote_hits or 0
    ends = [(each.outcome, each.reason) for each in (build.steps if build else ())] or [(result.outcome, result.reason)]
    misses = Counter(kind_of_miss(reason).value for outcome, reason in ends if outcome == "miss")
    uncacheable = Counter(reason.partition(":")[0] for outcome, reason in ends if outcome == "uncacheable")
    return Statistics(entry.started_ns, hits - remote, remote, result.saved_ns or 0, misses, uncacheable)
