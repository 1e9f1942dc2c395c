"""A build's steps: the jobs that were run for each target, at any depth of recursion."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.attribution import attribute, runs_command_of
from xtrace.audit.buildgraph.graph import BuildGraph, Target, UnknownGraph
from xtrace.audit.buildgraph.invocations import Invocation, Invocations, Job
from xtrace.audit.buildgraph.make.graph import MakeGraphs
from xtrace.audit.buildgraph.ninja.graph import load_ninja_graph
from xtrace.audit.finding import BuildTarget
from xtrace.evidence.places import KERNEL_FOLDERS
from xtrace.evidence.run_index import WRITES


@dataclass(eq=False, slots=True)
class TargetStep:
    """All the jobs that one invocation ran for one target."""

    target: Target
    graph: BuildGraph
    parent: "TargetStep | None"
    """The step that started its build tool."""
    process: int
    """That of its first job, so steps sort by when they began."""
    written: set[str] = field(default_factory=set)
    has_failed: bool = False
    """Both its last job and its tool failed, so the error was not one that the makefile ignores."""

    @property
    def name(self) -> str:
        """From the folder of the outermost tool, since each makefile of a recursive build has its own `all`."""
        *_, top = self.upwards()
        if self.graph.folder == top.graph.folder:
            return self.target.name
        return os.path.relpath(os.path.join(self.graph.folder, self.target.name), top.graph.folder)

    @property
    def build_target(self) -> BuildTarget:
        return BuildTarget(self.name, *self.graph.definition_place(self.target))

    def upwards(self) -> Iterator["TargetStep"]:
        step: TargetStep | None = self
        while step:
            yield step
            step = step.parent


class Gap(NamedTuple):
    """A part of the build that could not be checked, and why."""

    process: int
    reason: str


class Steps:
    """The steps of all the build tools in a run, and the parts that could not be turned into steps."""

    def __init__(self, invocations: Invocations, audited: AuditedRun) -> None:
        self.all: list[TargetStep] = []
        self.of_job: dict[Job, TargetStep] = {}
        self.gaps: list[Gap] = []
        _note_files(invocations, audited)
        makes = MakeGraphs(audited)
        for invocation in filter(lambda invocation: invocation.jobs, invocations.all):
            parent = self.of_job.get(invocation.parent) if invocation.parent else None
            try:
                if invocation.tool == "make":
                    graph = makes.load(invocation, parent.target.name if parent else "")
                else:
                    graph = load_ninja_graph(invocation, audited.roots)
                if graph:
                    self._add(invocation, graph, parent)
            except (UnknownGraph, OSError) as error:
                folder = audited.roots.rooted(invocation.process.cwd)
                reason = f"the graph of the {invocation.tool} that was started in {folder} is not known: {error}"
                self.gaps.append(Gap(invocation.process.index, reason))

    def _add(self, invocation: Invocation, graph: BuildGraph, parent: TargetStep | None) -> None:
        steps: dict[Target, TargetStep] = {}
        owners = attribute(invocation.jobs, graph)
        for job, target in owners.items():
            step = self.of_job[job] = steps.setdefault(target, TargetStep(target, graph, parent, job.process.index))
            step.written |= job.written
            step.has_failed = bool(job.process.returncode and invocation.process.returncode)
        self.all += steps.values()
        _credit_unseen_prerequisites(invocation, graph, owners)
        # What make runs while it reads its makefiles belongs to no target.
        begun = min((step.process for step in steps.values()), default=0)
        later = (job for job in invocation.jobs if job not in owners and job.process.index > begun)
        if strays := [job for job in later if job.written or job.runs_tool]:
            command = " ".join(strays[0].process.argv)
            reason = f"{len(strays)} of the jobs fit no target of {graph.file}, such as: {command:.200}"
            self.gaps.append(Gap(strays[0].process.index, reason))


def _credit_unseen_prerequisites(invocation: Invocation, graph: BuildGraph, owners: dict[Job, Target]) -> None:
    """Add the prerequisites that the dry run may have missed.

    The dry run may lack a variable that the build had, and so lack prerequisites. A target whose command differs is
    therefore taken to depend on each file that only the real make probed.
    """
    if changed := {target for job, target in owners.items() if not runs_command_of(job, target)}:
        unseen = invocation.probed.difference(*(target.files for target in graph.targets))
        holder = Target("", files=dict.fromkeys(unseen, ""))
        for target in changed:
            target.discovered.append(holder)


def _note_files(invocations: Invocations, audited: AuditedRun) -> None:
    for op in WRITES - {"mkdir"}:
        for process, _, path in audited.by_op[op]:
            writer = invocations.job_of.get(process) or invocations.tool_of.get(process)
            if writer and not path.startswith(KERNEL_FOLDERS):
                writer.written.add(path)
    for process, _, path in audited.by_op["read"]:
        if process in invocations.tool_of:
            invocations.tool_of[process].read.add(path)
    for process, _, path in audited.by_op["probe"]:
        if process in invocations.tool_of:
            invocations.tool_of[process].probed.add(path)
