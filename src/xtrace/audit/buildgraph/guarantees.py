"""What the graphs of a build promise: which step waits for which, and which edit rebuilds what."""

import os
from collections.abc import Hashable, Mapping, Sequence

from xtrace.audit.buildgraph.graph import BuildGraph, Target
from xtrace.audit.buildgraph.reachability import Reachability
from xtrace.audit.buildgraph.steps import TargetStep
from xtrace.audit.buildgraph.uses import Uses
from xtrace.model.roots import Roots


def siblings(one: TargetStep, other: TargetStep) -> tuple[TargetStep, TargetStep] | None:
    """The two steps of one tool that they were run under. None if one recipe or script ran them both, in turn."""
    above = {step.graph: step for step in other.upwards()}
    pair = next(((step, above[step.graph]) for step in one.upwards() if step.graph in above), None)
    return pair if pair and pair[0] is not pair[1] else None


class Order:
    """Tells which steps of a build are certain to run before which others."""

    def __init__(self, steps: Sequence[TargetStep], others: Sequence[Target] = ()) -> None:
        targets = [*(step.target for step in steps), *others]
        self._reach = Reachability(targets, Target.comes_after, set(targets))

    def waits_for(self, later: TargetStep, earlier: TargetStep) -> bool:
        pair = siblings(later, earlier)
        if not pair or pair[0].graph.is_serial:
            return later.process >= earlier.process or not pair
        return self._reach.leads(pair[0].target, pair[1].target)

    def may_overlap(self, one: TargetStep, other: TargetStep) -> bool:
        return not self.waits_for(one, other) and not self.waits_for(other, one)

    def comes_after(self, step: TargetStep, graph: BuildGraph, target: Target) -> bool:
        """Whether the step waits for a target that did not run. That must be one of `others`."""
        return any(each.graph is graph and self._reach.leads(each.target, target) for each in step.upwards())

    def are_linked(self, one: Target, other: Target) -> bool:
        return self._reach.leads(one, other) or self._reach.leads(other, one)


class Rebuilds:
    """Tells which steps the build tool would run again after a file has changed."""

    def __init__(self, steps: Sequence[TargetStep], uses: Mapping[str, Uses], roots: Roots) -> None:
        self._roots = roots
        self._makers = {path: step.target for step in steps for path in step.written}
        self._always: dict[Target, bool] = {}
        self._forcing: dict[Target, bool] = {}
        # Nearly every read is of a direct prerequisite. Leaving those out keeps the sets of bits small.
        self._indirect = _indirect_reads(uses)
        goals: set[Hashable] = {path for _, path in self._indirect}
        goals |= {
            step.target for _, path in self._indirect for writer in uses[path].writers for step in writer.upwards()
        }
        self._reach = Reachability((step.target for step, _ in self._indirect), self._rebuilt_by, goals)

    def notices(self, step: TargetStep, uses: Uses) -> bool:
        """Whether the step runs again when a file that it read has changed."""
        if (step, uses.path) not in self._indirect:
            return True
        makers = (above.target for writer in uses.writers for above in writer.upwards())
        goals = (uses.path, *makers)
        return any(self._reach.leads(step.target, goal) for goal in goals) or self._always_runs(step.target)

    def _rebuilt_by(self, target: Target) -> list[Target]:
        """The targets whose changes rebuild this one.

        A file that is a mere source to one makefile may be a target of another.
        """
        elsewhere = [self._makers[path] for path in target.files if self._makers.get(path, target) is not target]
        if elsewhere and target.commands and not self._always_runs(target):
            elsewhere = []
        return target.inputs + target.discovered + elsewhere

    def _always_runs(self, target: Target) -> bool:
        if target not in self._always:
            self._always[target] = any(map(self._forces, (target, *target.inputs)))
        return self._always[target]

    def _forces(self, target: Target) -> bool:
        if target not in self._forcing:
            self._forcing[target] = any(map(self._is_never_made, _unaliased(target)))
        return self._forcing[target]

    def _is_never_made(self, target: Target) -> bool:
        exist = (path in self._makers or os.path.lexists(self._roots.absolute(path)) for path in target.files)
        return target.is_forced or not all(exist)


def _indirect_reads(uses: Mapping[str, Uses]) -> set[tuple[TargetStep, str]]:
    read: dict[TargetStep, set[str]] = {}
    for each in uses.values():
        for reader in each.readers:
            for step in reader.upwards():
                read.setdefault(step, set()).add(each.path)
    indirect: set[tuple[TargetStep, str]] = set()
    for step, paths in read.items():
        for target in (step.target, *step.target.inputs, *step.target.discovered):
            paths.difference_update(target.files)
        indirect.update((step, path) for path in paths)
    return indirect


def _unaliased(target: Target) -> set[Target]:
    seen: set[Target] = set()
    pending = [target]
    while pending:
        if (each := pending.pop()) not in seen:
            seen.add(each)
            pending += each.inputs if each.is_alias else ()
    return {each for each in seen if not each.is_alias}
