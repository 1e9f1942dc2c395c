"""Hooks that see a task use files, variables and processes through Python's own functions.

Python audits the opening, listing and changing of files, and the starting of processes. It does not audit `stat` and
its kin or the reading of variables, so those are wrapped for as long as a revision is open.
"""

import _posixsubprocess
import glob
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from typing import Any

from xtrace.graph.node import names_edge, variable_edge
from xtrace.graph.observe import active_tasks, calls, imports
from xtrace.graph.observe.recording import Recording

_CAPABILITIES = (os.supports_fd, os.supports_dir_fd, os.supports_follow_symlinks, os.supports_effective_ids)


def _audit(event: str, arguments: tuple[object, ...]) -> None:
    if event in calls.AUDITED and active_tasks.stacks:
        _report(calls.AUDITED[event], *arguments)


def _report(note: Callable[..., None], *arguments: object) -> None:
    """Have `note` tell each running task of an access. Call this straight from a hook or a wrapper."""
    if not active_tasks.current() or not (caller := sys._getframe(1).f_back):
        return
    if caller.f_code.co_filename.startswith(imports.IMPORT_SYSTEM):
        if note is not calls.opening:
            return
        note = calls.importing
    with active_tasks.unwatched() as tasks:
        for task in tasks:
            note(task, caller, *arguments)


def _wrap(original: Callable[..., object], note: Callable[..., None]) -> Callable[..., object]:
    @wraps(original)
    def wrapper(*arguments: object, **options: object) -> object:
        _report(note, arguments[0] if arguments else options.get("path"), options)
        return original(*arguments, **options)

    return wrapper


def _wrap_open(original: Callable[..., int]) -> Callable[..., int]:
    """A wrapper for `os.open`, whose audit event does not tell of a `dir_fd`."""

    @wraps(original)
    def wrapper(path: Any, flags: int, mode: int = 0o777, *, dir_fd: int | None = None) -> int:
        if dir_fd is None:
            return original(path, flags, mode)
        _report(calls.opening_in_folder, path, flags, dir_fd)
        with active_tasks.unwatched():
            return original(path, flags, mode, dir_fd=dir_fd)

    return wrapper


def _wrap_environ(original: Callable[..., object]) -> Callable[..., object]:
    def wrapper(environ: object, *name: str | bytes) -> object:
        _report(lambda task, _: task.depend(variable_edge(*name) if name else names_edge()))
        return original(environ, *name)

    return wrapper


def _install_wrappers(undo: ExitStack) -> None:
    def replace(owner: object, name: str, wrapper: Callable[..., object]) -> None:
        original = vars(owner)[name]
        undo.callback(setattr, owner, name, original)
        setattr(owner, name, wrapper)
        # shutil asks these sets what a function can do.
        for capable in (functions for functions in _CAPABILITIES if original in functions):
            capable.add(wrapper)
            undo.callback(capable.discard, wrapper)

    for name, note in calls.WRAPPED.items():
        replace(os, name, _wrap(getattr(os, name), note))
    replace(os, "open", _wrap_open(os.open))
    # multiprocessing starts its processes with this.
    replace(_posixsubprocess, "fork_exec", _wrap(_posixsubprocess.fork_exec, calls.STARTS_A_PROCESS))
    # Path.glob of Python 3.13.0 has its own name for lstat.
    if "lstat" in getattr(globber := vars(glob).get("_StringGlobber"), "__dict__", ()):
        replace(globber, "lstat", staticmethod(os.lstat))
    for name in ("__getitem__", "__iter__"):
        replace(type(os.environ), name, _wrap_environ(getattr(type(os.environ), name)))


@cache
def _install_audit_hook() -> None:
    """Install the audit hook, which can never be removed."""
    sys.addaudithook(_audit)


_lock = threading.Lock()
_undo = ExitStack()


@contextmanager
def watching(running: list[Recording]) -> Iterator[None]:
    """Keep the hooks active for as long as the revision with this stack of tasks is open, in its thread."""
    before, active_tasks.thread.recordings = active_tasks.thread.recordings, ()
    with _lock:
        if not active_tasks.stacks:
            _install_audit_hook()
            _install_wrappers(_undo)
        active_tasks.stacks[id(running)] = running
    try:
        yield
    finally:
        active_tasks.thread.recordings = before
        with _lock:
            del active_tasks.stacks[id(running)]
            if not active_tasks.stacks:
                _undo.close()
