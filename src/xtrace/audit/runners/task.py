"""A task runner and its tasks, in terms that Turborepo, Nx and Bazel share. All paths are absolute."""

import os
import re
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Any, Generic, TypeVar

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.buildgraph.read_only import ask
from xtrace.audit.finding import Finding
from xtrace.model.document import parse_json
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.tools.response_files import read_small_file
from xtrace.trace.events import Process


@dataclass(eq=False)
class Task:
    """One unit that the runner caches: a task of Turborepo or Nx, or an action of Bazel."""

    name: str
    folder: str
    """Of its package or project."""
    settings_file: str
    """Where its inputs and outputs are declared, or would be."""
    hashed: set[str] = field(default_factory=set)
    """The files whose content is in its cache key."""
    restores: Callable[[str], bool] = lambda _: False
    dependencies: list["Task"] = field(default_factory=list)
    is_cached: bool = True
    has_work: bool = True
    """False if the runner would start no process for it."""
    runs_commands: bool = True
    """False for one of Nx's whose executor does the work in its own process."""
    jobs: list[Process] = field(default_factory=list)
    """The runner's children that ran it."""

    @cached_property
    def upstream(self) -> set["Task"]:
        """All tasks that it waits for."""
        found: set[Task] = set()
        pending = list(self.dependencies)
        while pending:
            if (task := pending.pop()) not in found:
                found.add(task)
                pending += task.dependencies
        return found


class Treatment(Enum):
    """What a runner does with one variable for one task."""

    HASHED = auto()
    UNHASHED = auto()
    PASSED_THROUGH = auto()
    """The settings ask for it not to be hashed, as they would for a token."""
    WITHHELD = auto()
    """The task does not get it."""


@dataclass
class Additions:
    """What a task's declarations lack, and what they have in excess."""

    inputs: list[str] = field(default_factory=list)
    missed: list[str] = field(default_factory=list)
    listed: list[str] = field(default_factory=list)
    """Folders whose members matter."""
    generated: dict[str, Task] = field(default_factory=dict)
    """Outputs of other tasks that it read and that its key does not cover, each with its producer."""
    outputs: list[str] = field(default_factory=list)
    """Files, and folders with a final slash."""
    variables: list[str] = field(default_factory=list)
    unused: list[str] = field(default_factory=list)

    @classmethod
    def joined(cls, parts: Iterable["Additions"]) -> "Additions":
        whole = cls()
        for part in parts:
            whole.generated |= part.generated
            for name in vars(part).keys() - {"generated"}:
                getattr(whole, name).extend(getattr(part, name))
        return whole


MadeFrom = Callable[[], set[str] | None]
"""Gives the hashed sources that an output was made from, or None if its producer was not seen to run."""
AnyTask = TypeVar("AnyTask", bound=Task)


class Runner(ABC, Generic[AnyTask]):
    """One run of a task runner. Creating it costs nothing; `load` asks the tool."""

    tool: str
    workspace_files: tuple[str, ...]
    """One of these marks the top of its workspace."""
    example: str
    """A command that runs every task where it can be traced."""
    rerun_advice: str
    """How to make every task run where it can be traced."""
    has_globs = False
    passes_variables = False
    """A task may get variables that are not in its key."""

    def __init__(self, process: Process, audited: AuditedRun, children: Mapping[int, Sequence[Process]]) -> None:
        self.process, self.audited, self._children = process, audited, children
        self.root = process.cwd
        """The top of the tool's workspace. Known once `load` has run."""
        self.tasks: list[AnyTask] = []

    @classmethod
    @abstractmethod
    def recognises(cls, process: Process, audited: AuditedRun, children: Sequence[Process]) -> bool:
        """Whether the process is this tool, and was asked to run tasks."""

    def load(self, env: Mapping[str, str]) -> None:
        """Fill `tasks`. Raises UnknownGraph."""
        try:
            self.tasks = self._ask_for_tasks(env)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise UnknownGraph(f"its answer has an unknown form ({type(error).__name__}: {error})") from None

    @abstractmethod
    def _ask_for_tasks(self, env: Mapping[str, str]) -> list[AnyTask]: ...

    @abstractmethod
    def advice(self, task: AnyTask, wanted: Additions, whole: Additions) -> str:
        """The lines to paste for `wanted`. A list that these replace must hold its part of `whole`."""

    def is_relevant(self, path: str) -> bool:
        """Should the path be declared? Not if it is outside the workspace, or the tool covers it in another way."""
        return is_within(path, self.root)

    def reworded(self, finding: Finding) -> Finding:
        """A finding of another check, adjusted to what this tool is known to do."""
        return finding

    def hashes(self, task: AnyTask, path: str) -> bool:
        return path in task.hashed

    def hashes_output(self, task: AnyTask, path: str, producer: AnyTask, sources: MadeFrom) -> bool:
        """Whether the key changes with another task's output. It is asked only if `hashes` says no."""
        return False

    def may_leave(self, task: AnyTask, path: str) -> bool:
        """Whether the settings say that this output is not to be restored."""
        return False

    def treatment(self, task: AnyTask, variable: str) -> Treatment:
        return Treatment.HASHED

    @abstractmethod
    def removable(self, task: AnyTask) -> set[str]:
        """The hashed files that the task's own declarations could leave out."""

    def users_of_key(self, task: AnyTask) -> Iterator[AnyTask]:
        """The tasks that rely on this one to hash a file for them."""
        yield task

    def definition_place(self, task: AnyTask) -> tuple[str, int]:
        """An existing file that defines the task, and the first line there that names it."""
        files = (task.settings_file, f"{task.folder}/package.json")
        file = next(filter(os.path.isfile, files), task.settings_file)
        name = os.fsencode(f'"{re.split("[#:]", task.name)[-1]}"')
        lines = (read_small_file(file) or b"").split(b"\n")
        return file, next((number for number, line in enumerate(lines, 1) if name in line), 1)

    @property
    def jobs(self) -> Sequence[Process]:
        return self._children.get(self.process.index, ())

    def subtree(self, top: Process) -> list[Process]:
        """The process and its descendants, the nearest first."""
        found = [top]
        for process in found:
            found += self._children.get(process.index, ())
        return found

    def own_accesses(self, *ops: str) -> list[str]:
        """The paths to which the tool itself did one of these."""
        accesses = (access for op in ops for access in self.audited.by_op[op])
        return [self.audited.absolute(path) for process, _, path in accesses if process == self.process.index]

    def _find_root(self) -> str:
        names = self.workspace_files
        folders = (os.path.dirname(path) for path in self.own_accesses("read") if os.path.basename(path) in names)
        return min(folders, key=len, default=self.process.cwd)


def ask_for_json(argv: Sequence[str], cwd: str, env: Mapping[str, str]) -> Any:
    """The JSON object that a command prints, perhaps between other lines. Raises UnknownGraph."""
    with tempfile.TemporaryDirectory(prefix="xtrace-") as scratch:
        answer = ask(argv, cwd, env, scratch)
    if answer.returncode:
        complaint = " ".join((answer.stderr.strip() or answer.stdout).split())
        raise UnknownGraph(f"asking it failed with status {answer.returncode}: {complaint[-300:]}")
    text = f"\n{answer.stdout}"
    try:
        return parse_json(text[text.find("\n{") + 1 : text.rfind("}") + 1])
    except XtraceError as error:
        raise UnknownGraph(f"its answer is {error}") from None


def upwards(path: str) -> Iterator[str]:
    """The path and each folder above it."""
    while path:
        yield path
        path = path.rpartition("/")[0]


def with_option(arguments: Sequence[str], option: str) -> list[str]:
    """The arguments with one more option. What follows `--` is for the tasks, so the option goes before that."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    return [*arguments[:end], option, *arguments[end:]]
