"""The table of task runners, and finding them in a process tree."""

from collections import defaultdict
from typing import Any

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.runners.bazel import Bazel
from xtrace.audit.runners.nx import Nx
from xtrace.audit.runners.task import Runner
from xtrace.audit.runners.turbo import Turbo
from xtrace.trace.events import Process

RUNNERS: tuple[type[Runner[Any]], ...] = (Turbo, Nx, Bazel)


def find_runners(audited: AuditedRun) -> list[Runner[Any]]:
    """The task runners in a run. A runner that a task starts is a part of that task, and is left out."""
    children: dict[int, list[Process]] = defaultdict(list)
    for process in audited.run.processes:
        if process.parent_index is not None:
            children[process.parent_index].append(process)
    runners: list[Runner[Any]] = []
    pending = list(audited.run.processes[:1])
    for process in pending:
        below = children.get(process.index, [])
        if kind := next((kind for kind in RUNNERS if kind.recognises(process, audited, below)), None):
            runners.append(kind(process, audited, children))
        else:
            pending += below
    return runners
