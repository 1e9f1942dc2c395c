"""The fingerprints of the tasks' code, for one revision."""

import posix
from collections.abc import Mapping
from typing import Any

from xtrace.graph.code.fingerprint import CodeFingerprints
from xtrace.graph.code.references import Unfollowable
from xtrace.graph.node import CODE, fingerprint_of
from xtrace.graph.task import Task
from xtrace.graph.values import Codec
from xtrace.model.roots import Roots


class TaskCode:
    """The fingerprints of all tasks, taken before any runs so that none depends on the order of running."""

    def __init__(self, tasks: Mapping[str, Task[..., Any]], roots: Roots) -> None:
        self.tasks = tasks
        self.cwd = posix.getcwd()
        self.fingerprints: dict[str, str] = {}
        """By key. A task whose code cannot be followed has none."""
        self.unfollowable: dict[str, str] = {}
        """The cause, by the task's name."""
        self.code = CodeFingerprints()
        self.codec = Codec(self.code, roots)
        self._roots = roots
        self.add_new_tasks()

    @property
    def has_new_tasks(self) -> bool:
        return len(self.tasks) > len(self.fingerprints) + len(self.unfollowable)

    def add_new_tasks(self) -> None:
        # Following one task's imports may define others.
        while self.has_new_tasks:
            for task in list(self.tasks.values())[len(self.fingerprints) + len(self.unfollowable) :]:
                self._add(task)
        self.code.accept_changes()

    def may_have_changed(self) -> bool:
        return posix.getcwd() != self.cwd or self.code.have_changed()

    def _add(self, task: Task[..., Any]) -> None:
        try:
            code = self.code.of((task.function, task.modifiers.no_hash, task.modifiers.cache_on_disk_if))
        except Unfollowable as cause:
            self.unfollowable[task.name] = str(cause)
        else:
            # A task's relative paths mean something else in another working directory.
            self.fingerprints[CODE + task.name] = fingerprint_of(f"{code} {self._roots.rooted(self.cwd)}")
