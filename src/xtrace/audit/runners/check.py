"""The audit of each Turborepo, Nx and Bazel that a command ran."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.audit.runners.find import find_runners
from xtrace.audit.runners.mismatches import Comparison
from xtrace.audit.runners.packages import PACKAGE_MANAGERS
from xtrace.audit.runners.task import Additions, Runner, Task, Treatment

SHOWN_UNUSED = 5
# What a runner does by itself reaches no task's result.
_RULES_FOR_TASKS_ONLY = frozenset(
    {"network", "home-access", "random"}
    | {"absolute-path", "timestamp", "timezone", "hostname", "user", "libc-version"}
)


def check_task_runners(audited: AuditedRun, others: Iterable[Finding]) -> list[Finding]:
    """The findings on the runners' tasks, and those of `others` that do not concern the runners' own work."""
    findings: list[Finding] = []
    own_work: set[int | None] = set()
    for runner in find_runners(audited):
        index = runner.process.index
        # A saved trace has no variables, and a program that a file names is not ours to run.
        if not audited.action.env or audited.context.locate:
            message = f"the tasks of {runner.tool} were not checked, since it cannot be asked what it hashes"
            fix = "audit the command itself, not a saved trace, and outside a sandbox"
            findings.append(audited.finding("unchecked", "", index, message, fix, level=Level.NOTE))
            continue
        try:
            runner.load(audited.action.env)
        except UnknownGraph as error:
            message = f"the tasks of {runner.tool} were not checked: {error}"
            findings.append(audited.finding("unchecked", "", index, message, "see docs/task-runners.md"))
            below = (each.index for each in runner.subtree(runner.process))
            own_work.update([index], (each for each in below if audited.name(each).startswith(runner.tool)))
            continue
        comparison = Comparison(runner, audited.action.env)
        for task in runner.tasks:
            findings += _TaskCheck(comparison, task).findings()
        own_work |= _own_work(comparison)
        # Whether xtrace could cache the whole command is beside the point, since the runner caches its parts.
        others = [runner.reworded(each) for each in others if each.rule != "uncacheable"]

    def is_own_work(finding: Finding) -> bool:
        accesses = audited.by_path.get(finding.path, ()) if finding.process is None else ()
        return own_work.issuperset([access.process for access in accesses] or [finding.process])

    return findings + [each for each in others if each.rule not in _RULES_FOR_TASKS_ONLY or not is_own_work(each)]


def _own_work(comparison: Comparison) -> set[int]:
    """The processes of the runner and its launchers, and those that only start its tasks."""
    runner, lineage = comparison.runner, comparison.runner.audited.lineage
    usages = comparison.usages.values()
    in_tasks = {each.index for usage in usages for each in usage.processes if each.index not in usage.starters}
    names = {runner.tool, *PACKAGE_MANAGERS}
    launchers = {index for index in lineage.upwards(runner.process.index) if not lineage.names(index).isdisjoint(names)}
    return launchers | {process.index for process in runner.subtree(runner.process)} - in_tasks


class _Fault(NamedTuple):
    """A finding before it has its advice."""

    rule: str
    level: Level
    path: str
    process: int | None
    message: str
    remedy: Additions | str


class _TaskCheck:
    def __init__(self, comparison: Comparison, task: Task) -> None:
        self._comparison, self._task = comparison, task
        self._runner: Runner[Any] = comparison.runner
        self._rooted = self._runner.audited.roots.rooted

    def findings(self) -> Iterator[Finding]:
        task, runner = self._task, self._runner
        if not (faults := list(self._faults())):
            return
        file, line = runner.definition_place(task)
        remedies = [(each, each.remedy) for each in faults if isinstance(each.remedy, Additions)]
        shared: dict[tuple[str, Level], str] = {}
        for rule, level, path, process, message, remedy in faults:
            if isinstance(remedy, str):
                fix = remedy
            elif not runner.has_globs:
                fix = runner.advice(task, remedy, remedy)
            elif not (fix := shared.get((rule, level), "")):
                # A pasted list replaces the old one, so it has what all equally grave or graver findings add.
                levels = list(Level)[: list(Level).index(level) + 1]
                wanted = Additions.joined(
                    remedy for each, remedy in remedies if (each.rule, each.level) == (rule, level)
                )
                whole = Additions.joined(remedy for each, remedy in remedies if each.level in levels)
                fix = shared[rule, level] = runner.advice(task, wanted, whole)
            finding = runner.audited.finding(rule, self._rooted(path), process, message, fix, level=level)
            yield replace(finding, target=task.name, file=self._rooted(file), line=line)

    def _faults(self) -> Iterator[_Fault]:
        task, runner = self._task, self._runner
        if task not in self._comparison.usages:
            if task.has_work:
                message = f"{task.name} was not checked: {runner.tool} served it from a cache, or ran it out of sight"
                yield _Fault("unchecked", Level.WARNING, "", None, message, runner.rerun_advice)
            return
        yield from self._outputs_of_others()
        if self._comparison.affects_a_key(task):
            yield from self._sources()
            yield from self._variables()
        if task.is_cached:
            yield from self._outputs()
            yield from self._unused()

    def _sources(self) -> Iterator[_Fault]:
        task, runner, usage = self._task, self._runner, self._comparison.usages[self._task]

        def fault(level: Level, path: str, process: int, verb: str, remedy: Additions | str) -> _Fault:
            message = f"{task.name} {verb} {self._rooted(path)}, which {runner.tool} does not hash for it"
            return _Fault("unhashed-input", level, path, process, message, remedy)

        for path in self._comparison.unhashed_sources(task):
            if path not in usage.read:
                yield fault(Level.WARNING, path, usage.probed[path], "looked at", Additions(inputs=[path]))
                continue
            # Node reads the nearest package.json above each script, mostly for its "type" alone.
            is_doubtful = path == f"{runner.root}/package.json" and task.folder != runner.root and runner.has_globs
            level = Level.WARNING if is_doubtful else Level.ERROR
            yield fault(level, path, usage.read[path], "read", Additions(inputs=[path]))
        for folder, process in self._comparison.unhashed_listings(task).items():
            yield fault(Level.WARNING, folder, process, "listed", Additions(listed=[folder]))
        head = f"{runner.root}/.git/HEAD"
        if head in usage.elsewhere and not runner.hashes(task, head):
            fix = "if what git says reaches an output, pass it in a variable that is hashed"
            yield fault(Level.WARNING, head, usage.elsewhere[head], "read", fix)

    def _outputs_of_others(self) -> Iterator[_Fault]:
        """The faults of reading other tasks' outputs, one for each producer."""
        task, usage = self._task, self._comparison.usages[self._task]
        unhashed = self._comparison.unhashed_outputs(task) if task.is_cached else {}
        by_producer: dict[Task, dict[str, Task]] = {}
        for path, producer in self._comparison.generated(task).items():
            if path in unhashed or producer not in task.upstream:
                by_producer.setdefault(producer, {})[path] = producer
        for producer, paths in by_producer.items():
            path = next(iter(paths))
            rule, flaw = "missing-dependency", "but does not depend on that"
            if producer in task.upstream:
                rule, flaw = "unhashed-input", f"which can change without changing its key in {self._runner.tool}"
            message = f"{task.name} used {self._rooted(path)}, an output of {producer.name}, {flaw}"
            process = usage.read.get(path) or usage.probed[path]
            yield _Fault(rule, Level.ERROR, path, process, message, Additions(generated=paths))

    def _variables(self) -> Iterator[_Fault]:
        for name, (use, treatment) in self._comparison.unhashed_variables(self._task).items():
            if treatment is Treatment.UNHASHED or use.is_in_output:
                level, what = Level.ERROR, "does not hash for it"
            elif treatment is Treatment.PASSED_THROUGH:
                level, what = Level.WARNING, "passes on without hashing it"
            elif name in self._comparison.env:
                level, what = Level.WARNING, "neither hashes nor promises to pass on"
            else:
                continue
            message = f"{self._task.name} uses the variable {name}, which {self._runner.tool} {what}: {use.evidence}"
            yield _Fault("unhashed-variable", level, name, use.process, message, Additions(variables=[name]))

    def _outputs(self) -> Iterator[_Fault]:
        task, runner, written = self._task, self._runner, self._comparison.usages[self._task].written
        for paths, level in zip(self._comparison.unrestored(task), (Level.ERROR, Level.NOTE), strict=True):
            for top in self._comparison.output_tops(task, paths) if runner.has_globs else paths:
                process = written.get(top) or next(written[path] for path in paths if path.startswith(top))
                message = f"{task.name} wrote {self._rooted(top)}, which {runner.tool} would not restore on a hit"
                yield _Fault("unrestored-output", level, top.rstrip("/"), process, message, Additions(outputs=[top]))

    def _unused(self) -> Iterator[_Fault]:
        task = self._task
        if unused := self._comparison.unused(task):
            names = ", ".join(os.path.relpath(path, task.folder) for path in unused[:SHOWN_UNUSED])
            more = f" and {len(unused) - SHOWN_UNUSED} more" if unused[SHOWN_UNUSED:] else ""
            message = f"{task.name} never used {names}{more}, but runs again after each change there"
            remedy = Additions(unused=self._comparison.unused_tops(task, unused))
            yield _Fault("unused-input", Level.NOTE, unused[0], None, message, remedy)
