"""A recorded run, divided into the units of work that a change can reach separately.

A unit is a step, a recipe of make or ninja, or the command itself, less the units inside it. Steps alone would not
do, since what `sed` or `cp` makes in a recipe belongs to none.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from xtrace.build.record import Step
from xtrace.model.pathset import FILES_AND_LINKS, Entry, Kind, Pathset
from xtrace.record.run import Run
from xtrace.record.timeline import WRITING_OPS
from xtrace.tools.programs import DISPATCHERS, program_name

_KINDS = {kind.value: kind for kind in Kind} | {"exec": Kind.READ, "rename": Kind.READ}
_SINKS = ("/dev/null", "/dev/tty", "/dev/zero")


@dataclass(frozen=True)
class Fingerprints:
    """The fingerprints that a unit was cached under, and the entries that they are about."""

    weak: str
    strong: str
    entries: Sequence[Entry]


@dataclass(eq=False)
class Unit:
    """A command or step that a change can make run again by itself. Its paths are rooted."""

    run: Run
    argv: tuple[str, ...]
    cwd: str
    started_ns: int
    parent: "Unit | None"
    dispatches: bool
    failed: bool = False
    stored: Fingerprints | None = None
    entries: set[tuple[str, Kind]] = field(default_factory=set)
    shared: set[tuple[str, Kind]] = field(default_factory=set)
    """Entries of the units inside it, which may be its own too: a stored result does not tell."""
    written: set[str] = field(default_factory=set)
    """With files that were removed again before the run ended."""
    children: list["Unit"] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.parent:
            self.parent.children.append(self)

    @cached_property
    def name(self) -> tuple[tuple[str, ...], str]:
        return self.argv, self.cwd

    def ancestors(self) -> Iterator["Unit"]:
        unit = self.parent
        while unit:
            yield unit
            unit = unit.parent


def stored_as(weak: str | None, strong: str | None, pathset: Pathset) -> Fingerprints | None:
    return Fingerprints(weak, strong, pathset.entries) if weak and strong else None


def divide(run: Run, steps: Sequence[Step], stored: Fingerprints | None) -> list[Unit]:
    """The units of a run. The command's own unit comes first, and each comes after its parent."""
    unit_of, step_of = _assign_processes(run, steps)
    for process, op, path in run.accesses:
        if op in _KINDS:
            unit_of[process].entries.add((path, _KINDS[op]))
        if op in WRITING_OPS and path not in _SINKS:
            unit_of[process].written.add(path)
    for unit, step in step_of.items():
        # Of the entries that several stored or replayed steps share, the trace gives each to one step alone.
        if not unit.children:
            unit.entries.update((entry.path, entry.kind) for entry in step.pathset.entries)
    units = list(dict.fromkeys(unit_of))
    if units:
        units[0].stored = stored
        units += _unfold(units[0], step_of, steps)
    return units


def _assign_processes(run: Run, steps: Sequence[Step]) -> tuple[list[Unit], dict[Unit, Step]]:
    waiting: defaultdict[tuple[tuple[str, ...], str], deque[Step]] = defaultdict(deque)
    for step in steps:
        waiting[tuple(step.argv), step.cwd].append(step)
    unit_of: list[Unit] = []
    step_of: dict[Unit, Step] = {}
    for process in run.processes:
        outer = None if process.parent_index is None else unit_of[process.parent_index]
        dispatches = _is_dispatcher(process.executable or process.argv[0]) if process.executed or not outer else False
        namesakes = waiting[process.argv, process.cwd] if outer and process.executed else None
        if outer and not (namesakes or (process.executed and (outer.dispatches or dispatches))):
            unit_of.append(outer)
            continue
        failed = bool(process.returncode)
        unit_of.append(Unit(run, process.argv, process.cwd, process.started_ns, outer, dispatches, failed))
        if namesakes:
            step = step_of[unit_of[-1]] = namesakes.popleft()
            unit_of[-1].stored = stored_as(step.weak, step.strong, step.pathset)
    return unit_of, step_of


def _is_dispatcher(program: str) -> bool:
    return program_name(program) in DISPATCHERS


def _unfold(top: Unit, step_of: dict[Unit, Step], steps: Sequence[Step]) -> Iterator[Unit]:
    """The units inside stored or replayed steps.

    The trace shows each as one process, so they come from the build record.
    """
    inside: defaultdict[int, list[Step]] = defaultdict(list)
    for step in steps:
        inside[step.parent].append(step)
    folded = [(top, 0), *((unit, step.id) for unit, step in step_of.items())]
    pending = deque((unit, number) for unit, number in folded if not unit.children)
    while pending:
        outer, number = pending.popleft()
        for step in inside[number]:
            yield (unit := _unit_of_step(step, outer))
            pending.append((unit, step.id))
        if outer.children:
            used = {path for child in outer.children for path, _ in child.entries}
            outer.shared = {entry for entry in outer.entries if entry[0] in used}
            outer.entries -= outer.shared
            outer.written.difference_update(*(child.written for child in outer.children))


def _unit_of_step(step: Step, outer: Unit) -> Unit:
    pathset = step.pathset
    return Unit(
        outer.run,
        tuple(step.argv),
        step.cwd,
        # Covered steps all have the time of the hit. Their ids keep them in order.
        step.started_ns + (step.id if step.outcome == "covered" else 0),
        outer,
        _is_dispatcher(step.program),
        stored=stored_as(step.weak, step.strong, pathset),
        entries={(entry.path, entry.kind) for entry in pathset.entries},
        written={output.path for output in pathset.outputs if output.kind in FILES_AND_LINKS},
    )
