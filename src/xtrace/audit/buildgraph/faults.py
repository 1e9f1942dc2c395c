"""The faults that a build's graph can have, each with the line that fixes it."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import BuildGraph, Target
from xtrace.audit.buildgraph.guarantees import Order, Rebuilds, siblings
from xtrace.audit.buildgraph.steps import TargetStep
from xtrace.audit.buildgraph.uses import Uses
from xtrace.audit.finding import Finding
from xtrace.tools.programs import COMPILERS, LINKERS

_Idle = Mapping[tuple[BuildGraph, str], Target]
"""The targets whose commands did not run, by their files."""


class Faults:
    """Finds the faults in a build's graph, by comparing it with what the steps did to each file."""

    def __init__(self, steps: Sequence[TargetStep], uses: Mapping[str, Uses], audited: AuditedRun) -> None:
        self._steps, self._uses, self._audited = steps, uses, audited
        idle = _idle_targets(steps)
        self._co_targets = _idle_co_targets(steps, idle)
        self._spared = _spared_folder_rules(idle, uses)
        self._unmade = {
            (step, each.path): target
            for each in uses.values()
            for step in each.failures
            if not each.writers and (target := idle.get((step.graph, each.path)))
        }
        others = [target for rules in self._spared.values() for _, target in rules]
        self._order = Order(
            steps, [*others, *self._unmade.values(), *(co_target for _, co_target in self._co_targets.values())]
        )
        self._rebuilds = Rebuilds(steps, uses, audited.roots)
        self._temporaries = set(audited.run.temporaries)
        self._providers: dict[str, dict[TargetStep, None]] = {}

    def findings(self) -> Iterator[Finding]:
        for uses in self._uses.values():
            # Until a file has one writer at a time, there is no saying which its readers should wait for.
            if clashes := list(self._double_writes(uses)):
                yield from clashes
            elif uses.writers:
                yield from self._uses_of_generated(uses)
            else:
                yield from self._reads_of_source(uses)
        for step in self._steps:
            yield from self._folders_not_waited_for(step)
        for uses in self._uses.values():
            if uses.folder_maker:
                yield from self._shadows_in(uses)
        yield from self._failures_for_want_of_targets()

    def _double_writes(self, uses: Uses) -> Iterator[Finding]:
        for first, second in pairwise(uses.writers):
            if self._order.may_overlap(first, second):
                names = " and ".join(sorted((first.name, second.name)))
                message = f"{names} both change {uses.path}, and neither waits for the other"
                if first.graph is second.graph and _share_a_rule(first.target, second.target, uses.path):
                    fix = first.graph.grouping(first.target, second.target)
                else:
                    fix = f"give each a file of its own, or {_wait(second, first)}"
                yield self._finding("double-write", uses.path, second, uses.writers[second], message, fix)
        step, co_target = self._co_targets.get(uses.path, (None, None))
        if step and co_target and not step.graph.is_serial and not self._order.are_linked(step.target, co_target):
            message = (
                f"{step.name} and {co_target.name} both write {uses.path}: a parallel build runs their rule for each"
            )
            fix = step.graph.grouping(step.target, co_target)
            yield self._finding("double-write", uses.path, step, uses.writers.get(step), message, fix)

    def _reads_of_source(self, uses: Uses) -> Iterator[Finding]:
        """Findings on readers of a source that are not rebuilt when it changes.

        Each recursive step above the reader must be rebuilt too, or its sub-make is never started.
        """
        for reader, process in uses.readers.items():
            for step in reader.upwards():
                if not self._rebuilds.notices(step, uses):
                    message = f"{step.name} reads {uses.path}, but is not rebuilt when that changes"
                    yield self._finding(
                        "missing-dependency", uses.path, step, process, message, _depend(step, uses.path)
                    )

    def _uses_of_generated(self, uses: Uses) -> Iterator[Finding]:
        for step, process in uses.readers.items():
            yield from self._read_of_generated(uses, step, process)
        for step, process in uses.followers.items():
            if step not in uses.readers and (racer := self._racer(step, uses)):
                message = f"{step.name} uses the link {uses.path}, but does not wait for {racer.name} to make it"
                yield self._finding("missing-dependency", uses.path, step, process, message, _wait(step, racer))
        for step, process in uses.probers.items():
            if step not in uses.readers and step not in uses.followers:
                yield from self._look_at_generated(uses, step, process)

    def _read_of_generated(self, uses: Uses, step: TargetStep, process: int) -> Iterator[Finding]:
        path, racer = uses.path, self._racer(step, uses)
        if racer and path not in racer.written:
            message = f"{step.name} reads {path} and {racer.name} removes it, and neither waits for the other"
            yield self._finding("read-write-race", path, step, process, message, _wait(racer, step))
            return
        makers = [writer for writer in uses.writers if writer is racer or self._order.waits_for(step, writer)]
        is_output = any(path in writer.target.files for writer in uses.writers)
        # To depend on what a later step makes would be a cycle.
        is_stale = bool(makers or not is_output) and not self._rebuilds.notices(step, uses)
        fix = _wait(step, racer) if racer else ""
        if is_stale:
            maker = racer or next(reversed(makers), None)
            is_near = maker is not None and maker.graph is step.graph
            fix = _depend(step, path, maker) + (f", and {fix}" if fix and not is_near else "")
        if is_stale or (racer and is_output):
            flaws = [f"does not wait for {_maker(racer, path)}"] if racer else []
            flaws += ["is not rebuilt when that changes"] if is_stale else []
            message = f"{step.name} reads {path}, but {' and '.join(flaws)}"
            yield self._finding("missing-dependency", path, step, process, message, fix)
        if racer and (not is_output or step in uses.early):
            message = f"{step.name} reads {path} and {racer.name} changes it, and neither waits for the other"
            yield self._finding("read-write-race", path, step, process, message, fix)
        if racer and step in uses.missers:
            yield self._miss(uses, step, process, racer)

    def _look_at_generated(self, uses: Uses, step: TargetStep, process: int) -> Iterator[Finding]:
        """Findings on a step that found a new file without waiting for its writer, so it might have missed it."""
        is_new = self._audited.creator(uses.path) is not None and uses.path not in self._temporaries
        is_luck = is_new or step in uses.missers
        if is_luck and (racer := self._racer(step, uses)) and uses.path in racer.written:
            yield self._miss(uses, step, process, racer)

    def _miss(self, uses: Uses, step: TargetStep, process: int, racer: TargetStep) -> Finding:
        outcome = "missed it" if step in uses.missers else "found it this time"
        message = f"{step.name} looks for {uses.path} and {outcome}, but does not wait for {_maker(racer, uses.path)}"
        return self._finding("write-after-miss", uses.path, step, process, message, _wait(step, racer))

    def _failures_for_want_of_targets(self) -> Iterator[Finding]:
        """Steps that failed on missing a file whose rule had not run yet."""
        for (step, path), target in self._unmade.items():
            if not self._order.are_linked(step.target, target):
                message = f"{step.name} missed {path} and failed, and does not wait for it to be made"
                process = self._uses[path].probers[step]
                yield self._finding("missing-dependency", path, step, process, message, _depend(step, path))

    def _shadows_in(self, folder: Uses) -> Iterator[Finding]:
        """Findings on files that appear in a folder which a compiler found missing.

        A compiler drops a missing folder from its search, so it never asks for the header that appears there.
        """
        names = self._audited.lineage.names
        searchers = [step for step in folder.missers if not names(folder.probers[step]).isdisjoint(COMPILERS | LINKERS)]
        for step in sorted(searchers, key=lambda step: step.process):
            for read in self._reads.get(step, ()):
                for tail in (read[slash:] for slash, letter in enumerate(read) if letter == "/"):
                    shadow = self._uses.get(folder.path + tail)
                    if shadow and shadow.path != read and (racer := self._racer(step, shadow)):
                        message = (
                            f"{step.name} missed {folder.path} and read {read}, "
                            f"but does not wait for {racer.name} to make {shadow.path}"
                        )
                        process, fix = folder.probers[step], _depend(step, shadow.path, racer)
                        yield self._finding("write-after-miss", shadow.path, step, process, message, fix)

    @cached_property
    def _reads(self) -> dict[TargetStep, list[str]]:
        reads = defaultdict(list)
        for uses in self._uses.values():
            for step in uses.readers:
                reads[step].append(uses.path)
        return reads

    def _racer(self, step: TargetStep, uses: Uses) -> TargetStep | None:
        """A writer that may run before, during or after the step."""
        return next((writer for writer in uses.writers if self._order.may_overlap(step, writer)), None)

    def _folders_not_waited_for(self, step: TargetStep) -> Iterator[Finding]:
        for folder in sorted(set(map(os.path.dirname, step.written))):
            uses = self._uses.get(folder)
            if uses and (maker := uses.folder_maker) and not self._has_folder(step, maker, uses):
                message = f"{step.name} writes in {folder}, but does not wait for {_maker(maker, folder)}"
                yield self._finding("missing-dependency", folder, step, step.process, message, _wait(step, maker))

    def _has_folder(self, step: TargetStep, maker: TargetStep, folder: Uses) -> bool:
        """Is the folder sure to be there for the step?

        A step that found the folder is taken to have run `mkdir -p`. Ninja does so for each output.
        """
        if step.graph.makes_folders and folder.path in map(os.path.dirname, step.target.files):
            return True
        if folder.path not in self._providers:
            names = self._audited.lineage.names
            found = [each for each, process in folder.probers.items() if names(process).isdisjoint(COMPILERS | LINKERS)]
            self._providers[folder.path] = dict.fromkeys([maker, *found])
        if any(self._order.comes_after(step, *rule) for rule in self._spared.get(folder.path, ())):
            return True
        providers = self._providers[folder.path]
        return step in providers or any(self._order.waits_for(step, each) for each in providers)

    def _finding(self, rule: str, path: str, step: TargetStep, process: int | None, message: str, fix: str) -> Finding:
        file, line = step.graph.definition_place(step.target)
        finding = self._audited.finding(rule, path, process, message, fix)
        return replace(finding, target=step.name, file=file, line=line)


def _idle_targets(steps: Sequence[TargetStep]) -> _Idle:
    ran = {step.target for step in steps}
    return {
        (graph, path): target
        for graph in {step.graph for step in steps}
        for target in graph.targets
        if target.commands and target not in ran
        for path in target.files
    }


def _spared_folder_rules(idle: _Idle, uses: Mapping[str, Uses]) -> dict[str, list[tuple[BuildGraph, Target]]]:
    """For a new folder: the rules for it or for one below, which did not run because another `mkdir -p` came first."""
    spared = defaultdict(list)
    for (graph, path), target in idle.items():
        while path in uses and uses[path].folder_maker:
            spared[path].append((graph, target))
            path = os.path.dirname(path)
    return spared


def _idle_co_targets(steps: Sequence[TargetStep], idle: _Idle) -> dict[str, tuple[TargetStep, Target]]:
    """Files that a step wrote on the side, and whose own target has the same rule and so did not have to run."""
    pairs = ((path, step, idle.get((step.graph, path))) for step in steps for path in step.written)
    return {
        path: (step, co_target)
        for path, step, co_target in pairs
        if co_target and _share_a_rule(step.target, co_target, path)
    }


def _share_a_rule(one: Target, other: Target, path: str) -> bool:
    is_same = one.commands == other.commands or bool(one.place and one.place == other.place)
    return is_same and (path in one.files) != (path in other.files)


def _maker(step: TargetStep, path: str) -> str:
    return "it to be made" if path in step.target.files else f"{step.name} to make it"


def _depend(step: TargetStep, path: str, maker: TargetStep | None = None) -> str:
    """Advice on making a step depend on a path.

    A file that is written on the side has no rule, so its maker is named.
    """
    is_on_the_side = maker and maker.graph is step.graph and path not in maker.target.files
    name = maker.target.name if maker and is_on_the_side else step.graph.spell(path)
    return step.graph.addition(step.target, name, order_only=False)


def _wait(step: TargetStep, earlier: TargetStep) -> str:
    step, earlier = siblings(step, earlier) or (step, earlier)
    return step.graph.addition(step.target, earlier.target.name, order_only=True)
