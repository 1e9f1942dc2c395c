"""What each task did in the runner's workspace."""

import os
import re
from dataclasses import dataclass, field
from typing import Any

from xtrace.audit.runners.nx import is_executor
from xtrace.audit.runners.packages import PACKAGE_MANAGERS
from xtrace.audit.runners.task import Runner, Task
from xtrace.evidence.run_index import READS, WRITES
from xtrace.model.pathset import OutputKind
from xtrace.trace.events import Process

# Package managers and Nx read these all over the workspace in order to find a script.
_MANIFEST = re.compile(
    r"/(?:package\.json|\.npmrc|\.yarnrc(?:\.yml)?|pnpm-workspace\.yaml|bunfig\.toml|(?:lerna|nx)\.json)$"
)

Users = dict[str, int]
"""Absolute paths, each with the first process that used it in this way."""


@dataclass
class Usage:
    """The accesses of one task."""

    processes: list[Process] = field(default_factory=list)
    starters: set[int] = field(default_factory=set)
    """Those that only look up a script and start it."""
    read: Users = field(default_factory=dict)
    probed: Users = field(default_factory=dict)
    """Files and links that it looked at, and did not read."""
    listed: Users = field(default_factory=dict)
    missed: Users = field(default_factory=dict)
    written: Users = field(default_factory=dict)
    """The files and links that it left behind."""
    touched: set[str] = field(default_factory=set)
    """All that it wrote, with folders and temporary files."""
    elsewhere: Users = field(default_factory=dict)
    """What it read beyond the runner's concern, such as installed packages and the system's files."""

    @property
    def files(self) -> set[str]:
        return self.read.keys() | self.probed.keys()


def gather_usage(runner: Runner[Any]) -> dict[Task, Usage]:
    """The accesses of each task that was seen to run."""
    audited = runner.audited
    usages = {
        task: Usage([process for job in task.jobs for process in runner.subtree(job)])
        for task in runner.tasks
        if task.jobs
    }
    task_of = {process.index: task for task, usage in usages.items() for process in usage.processes}
    for task, usage in usages.items():
        usage.starters = {each.index for each in usage.processes if _starts(each, task, runner)}
    is_ignored = audited.context.matcher(audited.action.ignore)
    for index, op, rooted in audited.run.accesses:
        if not (task := task_of.get(index)) or is_ignored(path := audited.absolute(rooted)):
            continue
        usage = usages[task]
        if not runner.is_relevant(path):
            if op in READS and index not in usage.starters:
                usage.elsewhere.setdefault(path, index)
        elif op in WRITES:
            usage.touched.add(path)
        elif index not in usage.starters or (op in READS and _is_for_the_task(path, task)):
            _note(usage, op, path, index)
    for path, kind in audited.run.pathset.outputs:
        if kind in (OutputKind.FILE, OutputKind.SYMLINK) and runner.is_relevant(audited.absolute(path)):
            for index in _writers(path, runner):
                if index in task_of:
                    usages[task_of[index]].written.setdefault(audited.absolute(path), index)
    for task, usage in usages.items():
        _drop_own_files(usage, task, runner)
    return usages


def _starts(process: Process, task: Task, runner: Runner[Any]) -> bool:
    if is_executor(process):
        return task.runs_commands
    managers = runner.audited.lineage.names(process.index) & PACKAGE_MANAGERS
    # bun also runs code itself, and `npm install` in a script is the task's own work.
    if not managers or "bun" in managers:
        return bool(managers) and process in task.jobs
    return not {"install", "i", "ci", "add", "pack", "publish"}.intersection(process.argv[1:3])


def _is_for_the_task(path: str, task: Task) -> bool:
    return path == f"{task.folder}/package.json" or not _MANIFEST.search(path)


def _note(usage: Usage, op: str, path: str, process: int) -> None:
    if op in READS:
        usage.read.setdefault(path, process)
    elif op == "symlink" or (op == "probe" and os.path.isfile(path)):
        usage.probed.setdefault(path, process)
    elif op == "enumerate":
        usage.listed.setdefault(path, process)
    elif op == "miss":
        usage.missed.setdefault(path, process)


def _writers(path: str, runner: Runner[Any]) -> list[int]:
    """The processes that wrote a file, or else renamed a folder with it into place."""
    ops = WRITES
    while "/" in path:
        if found := [access.process for access in runner.audited.by_path.get(path, ()) if access.op in ops]:
            return found
        path, ops = path.rpartition("/")[0], frozenset({"rename"})
    return []


def _drop_own_files(usage: Usage, task: Task, runner: Runner[Any]) -> None:
    """Drop what a task writes from its inputs, unless it is a source that is edited in place."""

    def is_own(path: str) -> bool:
        is_written = path in usage.touched or path in usage.written
        return task.restores(path) or (is_written and not runner.hashes(task, path))

    usage.probed = {path: index for path, index in usage.probed.items() if path not in usage.read}
    for users in (usage.read, usage.probed, usage.listed, usage.missed):
        for path in list(filter(is_own, users)):
            del users[path]
