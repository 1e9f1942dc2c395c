"""`xtrace.Graph`: the public interface, which defines tasks and opens revisions."""

import codecs
import io
import os
import shlex
import subprocess
import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, ParamSpec, Self, TypeVar, overload

from xtrace.graph.code.fingerprint import CodeBoundary
from xtrace.graph.edges.commands import CommandInputs, CommandKey, run_cached
from xtrace.graph.edges.files import CONTENT, NAMES, TYPE, failed_edge, list_folder, probe, read_file
from xtrace.graph.evaluate.resources import GraphResources
from xtrace.graph.evaluate.revision import Revision
from xtrace.graph.marking import Edge
from xtrace.graph.observe import active_tasks
from xtrace.graph.observe.hooks import watching
from xtrace.graph.output_file import OutputFile
from xtrace.graph.task import LEVELS, Modifiers, Task, names
from xtrace.model.action import Action, PathLike, store_folder
from xtrace.model.errors import XtraceError, python_warning
from xtrace.store.address import Remote
from xtrace.store.local import DEFAULT_SIZE_LIMIT
from xtrace.store.tiers import open_store

_P = ParamSpec("_P")
_R = TypeVar("_R")
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


class Graph(CodeBoundary):
    """Tasks whose results persist in a store's folder. `with graph:` is one revision, saved when it ends."""

    label = "graph"

    def __init__(
        self,
        folder: PathLike,
        *,
        roots: Mapping[str, PathLike] | None = None,
        remotes: Iterable[Remote | str] = (),
        size_limit: int = DEFAULT_SIZE_LIMIT,
        warn: Callable[[str], None] = python_warning,
    ) -> None:
        self._folder = store_folder(folder)
        self._store = open_store(self._folder, size_limit=size_limit, remotes=remotes, warn=warn)
        self._roots, self._warn = roots or {}, warn
        self._tasks: dict[str, Task[..., Any]] = {}
        self._name_counts: dict[str, int] = {}
        self._revision: Revision | None = None
        self._is_open = threading.Lock()
        self._closing = ExitStack()

    @overload
    def task(self, function: Callable[_P, _R], /) -> Callable[_P, _R]: ...

    @overload
    def task(
        self,
        /,
        *,
        eval_always: bool = ...,
        no_hash: bool = ...,
        anon: bool = ...,
        cache_on_disk_if: Callable[..., object] | None = ...,
        levels: str | Iterable[str] = ...,
        ignore: str | Iterable[str] = ...,
    ) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]: ...

    def task(
        self,
        function: Callable[..., object] | None = None,
        /,
        *,
        eval_always: bool = False,
        no_hash: bool = False,
        anon: bool = False,
        cache_on_disk_if: Callable[..., object] | None = None,
        levels: str | Iterable[str] = LEVELS,
        ignore: str | Iterable[str] = (),
    ) -> object:
        """Make a function a task. Use it as a decorator, with or without modifiers."""
        modifiers = Modifiers(eval_always, no_hash, anon, cache_on_disk_if, names(levels), names(ignore))
        return partial(self._add, modifiers) if function is None else self._add(modifiers, function)

    def __enter__(self) -> Self:
        if active_tasks.thread.recordings:
            raise XtraceError("a task cannot begin a revision; use `with graph:` around the outermost call")
        if not self._is_open.acquire(blocking=False):
            raise XtraceError("this graph is already in `with graph:`")
        with ExitStack() as closing, active_tasks.unwatched():
            closing.callback(self._is_open.release)
            revision = Revision(self._tasks, GraphResources(self._folder, self._store, self._roots, self._warn))
            self._closing = closing.pop_all()
        self._closing.enter_context(watching(revision.running))
        self._closing.callback(self._end, revision)
        self._revision = revision
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing.close()

    def read_bytes(self, path: PathLike) -> bytes:
        return _query_file(CONTENT, path, read_file)

    def read_text(self, path: PathLike, encoding: str | None = None) -> str:
        """A file's text, in UTF-8 unless an encoding is given or it has a byte-order mark. The task depends on it."""
        data = self.read_bytes(path)
        with active_tasks.unwatched():
            return _decode_text(os.fsdecode(path), data, encoding)

    def exists(self, path: PathLike) -> bool:
        """Whether a path exists, as `os.path.exists` says. The task depends on the answer."""
        try:
            return _query_file(TYPE, path, probe)
        except OSError:
            return False

    def listdir(self, path: PathLike = ".") -> list[str]:
        """The names in a folder, sorted."""
        return _query_file(NAMES, path, list_folder)

    def run(
        self,
        argv: Sequence[PathLike],
        *,
        cwd: PathLike | None = None,
        env: Mapping[str, str] | None = None,
        ignore: Iterable[PathLike] = (),
        pass_env: Iterable[str] = (),
        check: bool = True,
    ) -> "subprocess.CompletedProcess[bytes]":
        """Run a command, traced and cached. What it reads become the task's edges, and what it leaves its outputs."""
        resources = self._open_revision("graph.run").resources
        cwd = "." if cwd is None else cwd
        with active_tasks.unwatched() as tasks:
            action = Action(argv, cwd=cwd, env=env, roots=resources.roots.folders, ignore=ignore, pass_env=pass_env)
            outcome = run_cached(action, resources.cache, resources.files.memo)
            for task in tasks:
                command = CommandKey(
                    action.argv, task.anchor(os.fsdecode(cwd)), env is None, action.ignore, action.pass_env
                )
                task.ran(
                    outcome, outcome.inputs and CommandInputs(command, command.context(resources.roots), outcome.inputs)
                )
        if check and outcome.returncode:
            printed = (outcome.stderr or outcome.stdout).decode(errors="replace").rstrip()
            raise XtraceError(f"{shlex.join(action.argv)} ended with status {outcome.returncode}\n{printed}".rstrip())
        return subprocess.CompletedProcess(list(action.argv), outcome.returncode, outcome.stdout, outcome.stderr)

    def declare_output(self, path: PathLike) -> OutputFile:
        """Keep a file with the running task, to be put back whenever that is green."""
        resources = self._open_revision("graph.declare_output").resources
        with active_tasks.unwatched() as tasks:
            if not tasks:
                raise XtraceError("graph.declare_output can only be called in a task")
            name = _checked(path)
            real = os.path.realpath(name)
            if not ((output := resources.outputs.describe(real)) and output.blob):
                raise XtraceError(f"the output {name!r} is missing, or is not a regular file that can be read")
            for task in tasks:
                task.declare(name, real, output.blob.digest)
        return OutputFile(output.path, output.blob.digest, resources.roots)

    def _add(self, modifiers: Modifiers, function: Callable[_P, _R]) -> Task[_P, _R]:
        if not (callable(function) and hasattr(function, "__qualname__")):
            raise XtraceError(f"a task is made of a function, not of {type(function).__name__}")
        name = f"{function.__module__}.{function.__qualname__}".replace("\n", " ")
        if active_tasks.thread.recordings:
            raise XtraceError(f"the task {name} is defined inside a running task, where no later run would find it")
        # Functions from one factory have one name, and are told apart by their order.
        count = self._name_counts[name] = self._name_counts.get(name, 0) + 1
        task = Task(name if count == 1 else f"{name}#{count}", function, modifiers, self._call)
        self._tasks[task.name] = task
        return task

    def _call(self, task: Task[..., Any], args: tuple[object, ...], kwargs: Mapping[str, object]) -> object:
        return (self._revision or self._open_revision(f"the task {task.name}")).call(task, args, kwargs)

    def _open_revision(self, needed_by: str) -> Revision:
        if not self._revision:
            raise XtraceError(f"{needed_by} can only be called inside `with graph:`")
        return self._revision

    def _end(self, revision: Revision) -> None:
        self._revision = revision.thread = None
        revision.resources.close()


def _query_file(query: str, path: PathLike, answer: Callable[[str], tuple[_R, Edge]]) -> _R:
    """Answer a query about a file. Running tasks come to depend on the answer, also if that is an error."""
    name = _checked(path)
    with active_tasks.unwatched() as tasks:
        try:
            value, edge = answer(name)
        except OSError as error:
            for task in tasks:
                task.depend_explicitly(failed_edge(query, name, error))
            raise
        for task in tasks:
            task.depend_explicitly(edge)
    return value


def _checked(path: PathLike) -> str:
    if not isinstance(path, str | bytes | os.PathLike) or "\0" in (name := os.fsdecode(path)):
        raise XtraceError(f"{path!r} is not a path")
    return name


def _decode_text(path: str, data: bytes, encoding: str | None) -> str:
    """Decode a file: as UTF-8 unless an encoding is given or it has a byte-order mark. Line ends become `\\n`."""
    chosen = encoding or next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), chosen).read()
    except UnicodeError as error:
        raise XtraceError(f"{path!r} is not in {chosen} ({error}); give read_text its encoding") from None
    except (LookupError, TypeError):
        raise XtraceError(f"{encoding!r} is not a text encoding") from None
    if not encoding and "\0" in text:
        raise XtraceError(f"{path!r} holds NUL characters, as UTF-16 does; give read_text its encoding")
    return text
