"""Gathering the reasons why a run cannot be stored."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from xtrace.model.reasons import Reason
from xtrace.model.roots import Roots
from xtrace.record.derive.traits import Programs
from xtrace.record.events.observations import Observations, PossibleObstacle
from xtrace.record.fs.tree import PathNode
from xtrace.record.run import Obstacle
from xtrace.tools.rules import Trait
from xtrace.trace.events import Trace

LIMIT = 1000

_RANKS = {reason: rank for rank, reason in enumerate(Reason)}
# After a replay ninja would build everything again, and clang would refuse its precompiled header.
_HOLDERS_OF_TIMES = ("/.ninja_deps", "/.ninja_log", ".gch", ".pch", ".pcm")
_BY_TRAIT = {
    Trait.USES_RANDOM: (Reason.RANDOM, "depends on chance", Trait.IGNORES_RANDOM),
    Trait.USES_CLOCK: (Reason.CLOCK, "depends on the present time", Trait.IGNORES_CLOCK),
    Trait.USES_MACHINE: (Reason.MACHINE, "reports on the machine or the user", Trait.IGNORES_HOST),
    Trait.UNCACHEABLE: (Reason.RULE, "is never cached", None),
}


def find_obstacles(
    trace: Trace, observed: Observations, programs: Programs, roots: Roots, is_ignored: Callable[[str], bool]
) -> list[Obstacle]:
    """The obstacles that no rule waives, in the order of `Reason`."""

    def stands(obstacle: PossibleObstacle) -> bool:
        _, process, _, path, waived_by = obstacle
        if path.startswith("/") and is_ignored(path):
            return False
        if process is None:
            return True
        program = programs[process]
        return not ((waived_by and program.has(waived_by)) or (path and program.has_for(Trait.IGNORES_FILES, path)))

    def describe(obstacle: PossibleObstacle) -> Obstacle:
        reason, process, detail, path, _ = obstacle
        detail = detail.replace("{}", roots.rooted(path)) if path else detail
        return Obstacle(reason, detail if process is None else f"{programs[process].name} {detail}", process)

    obstacles = [*_of_the_trace(trace), *observed.obstacles, *_by_trait(programs)]
    obstacles += _kept_times(observed, programs)
    obstacles.sort(key=lambda obstacle: _RANKS[obstacle.reason])
    return [describe(obstacle) for obstacle in islice(filter(stands, obstacles), LIMIT)]


def _of_the_trace(trace: Trace) -> Iterator[PossibleObstacle]:
    for cause in trace.incomplete:
        yield PossibleObstacle(Reason.INCOMPLETE, None, cause)
    if trace.interrupted:
        yield PossibleObstacle(
            Reason.INTERRUPTED, None, "a signal came from outside, or the output could not be delivered"
        )
    if trace.survivors:
        yield PossibleObstacle(Reason.SURVIVORS, None, "a process was still running when the command ended")


def _by_trait(programs: Programs) -> Iterator[PossibleObstacle]:
    for program in programs.all:
        for trait, (reason, detail, waived_by) in _BY_TRAIT.items():
            if program.has(trait):
                yield PossibleObstacle(reason, program.process.index, detail, waived_by=waived_by)


def _kept_times(observed: Observations, programs: Programs) -> Iterator[PossibleObstacle]:
    """Obstacles for outputs that hold other outputs' mtimes, and are later checked against them.

    A replay gives new mtimes.
    """
    for process, written in observed.written.items():
        if programs[process].has(Trait.USES_TIMES):
            yield from _holds_a_time(
                process, written, [*observed.read_produced.get(process, ()), *observed.stat_produced.get(process, ())]
            )
    for process, written, timed in observed.timed_steps:
        yield from _holds_a_time(process, written, timed)


def _holds_a_time(process: int, written: Iterable[PathNode], timed: Iterable[PathNode]) -> Iterator[PossibleObstacle]:
    """An obstacle if the process wrote a file that is known to hold times.

    `timed` are files that the command made and whose times the process used. Files that are gone do not count.
    """
    holders = [node for node in written if node.mode and node.path.endswith(_HOLDERS_OF_TIMES)]
    if holders and any(node.mode and node not in holders for node in timed):
        yield PossibleObstacle(Reason.KEPT_TIMES, process, "stored the time of another output in {}", holders[0].path)
