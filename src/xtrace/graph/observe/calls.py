"""What each of Python's own calls means for the running task: an input, an output, or a cause to always run.

hooks.py catches the calls, and looks them up in the two tables here.
"""

import os
import posix
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import Any

from xtrace.graph.code.libraries import is_installed, library_version
from xtrace.graph.edges.files import ACCESS, CONTENT, LINK, MEMBERS, NAMES, STATUS, TYPE
from xtrace.graph.observe import imports
from xtrace.graph.observe.recording import Recording

# Functions of the standard library that call `stat` and use only the type.
_TYPE_TESTS = frozenset(
    {"exists", "lexists", "isfile", "isdir", "islink", "is_file", "is_dir", "is_symlink"}
    | {
        "realpath",
        "_joinrealpath",
        "resolve",
        "_samefile",
        "copyfile",
        "_rmtree_safe_fd",
        "rmtree",
        "select_exists",
        "_rmtree_safe_fd_step",
    }
)


def _path(given: Any, folder: int | None = None) -> str | None:
    """The path that a call was given.

    None for what is no concern of a task: a descriptor, or a file of Python or of an installed package.
    """
    try:
        path = os.fsdecode("." if given is None else given)
        if folder is not None and folder >= 0:
            path = _from_folder(folder, path)
    except (TypeError, OSError):
        return None
    return None if not path or "\0" in path or (path[0] == "/" and is_installed(path)) else path


def _from_folder(folder: int, path: str) -> str:
    """The path for a name under a `dir_fd`.

    It is relative if it can be, so that another checkout checks its own file.
    """
    real = posix.readlink(f"/proc/self/fd/{folder}")
    return os.path.join(real if is_installed(f"{real}/") else os.path.relpath(real), path)


def opening(task: Recording, _: FrameType, given: object, mode: object, flags: int) -> None:
    if not (path := _path(given)) or flags & os.O_TMPFILE == os.O_TMPFILE:
        return
    access, exists = flags & os.O_ACCMODE, os.path.exists(path)
    if flags & os.O_EXCL and exists:
        task.depend_implicitly(TYPE, path)
    elif flags & os.O_APPEND and access == os.O_WRONLY:
        return  # A log: like printing, it happens only when the task runs.
    elif flags & os.O_TRUNC or (flags & os.O_CREAT and not exists):
        task.writes(path, follow=True)
    else:
        task.depend_implicitly(CONTENT, path)
        if access != os.O_RDONLY and exists:
            task.writes(path, follow=True)


def opening_in_folder(task: Recording, caller: FrameType, given: object, flags: int, folder: int) -> None:
    if path := _path(given, folder):
        opening(task, caller, path, None, flags)


def importing(task: Recording, caller: FrameType, given: object, mode: object, flags: int) -> None:
    if flags & os.O_ACCMODE == os.O_RDONLY and (path := _path(given)):
        imports.opening(task, caller, path)


def _listing(task: Recording, _: FrameType, given: object) -> None:
    if path := _path(".", given) if isinstance(given, int) else _path(given):
        task.depend_implicitly(NAMES, path)


def _scanning(task: Recording, caller: FrameType, given: object) -> None:
    if not (path := _path(".", given) if isinstance(given, int) else _path(given)):
        return
    task.depend_implicitly(MEMBERS, path)
    # A member's `stat` method can be neither audited nor wrapped.
    if _mentions_stat(caller) and not library_version(caller.f_code.co_filename):
        with suppress(OSError):
            for name in os.listdir(path):
                task.depend_implicitly(STATUS, os.path.join(path, name))


def _mentions_stat(caller: FrameType) -> bool:
    codes = (caller.f_code, *caller.f_code.co_consts)
    return any("stat" in getattr(code, "co_names", ()) for code in codes)


def _making_folder(task: Recording, _: FrameType, given: object, mode: int, folder: int) -> None:
    if not (path := _path(given, folder)):
        return
    if os.path.isdir(path) and not os.path.islink(path):
        task.writes(path, follow=False)
    else:
        _creating(task, path)


def _creating(task: Recording, path: str) -> None:
    """Note a call that creates a path. It fails if something is there, which then is not the task's."""
    if os.path.lexists(path):
        task.depend_implicitly(LINK, path)
    else:
        task.writes(path, follow=False)


def _removing(task: Recording, _: FrameType, given: object, folder: int) -> None:
    if path := _path(given, folder):
        if os.path.lexists(path):
            task.writes(path, follow=False)
        else:
            task.depend_implicitly(LINK, path)


def _linking(task: Recording, _: FrameType, source: object, target: object, *folders: int) -> None:
    if (origin := _path(source, folders[0])) and (path := _path(target, folders[1])):
        task.depend_implicitly(CONTENT, origin)
        _creating(task, path)


def _renaming(task: Recording, caller: FrameType, source: object, target: object, *folders: int) -> None:
    if not ((origin := _path(source, folders[0])) and (path := _path(target, folders[1]))):
        return
    if os.path.isdir(origin):
        task.mark_unrepeatable("it moves a folder")
    if os.path.lexists(origin):
        task.writes(path, follow=False)
    _removing(task, caller, source, folders[0])


def _making_link(task: Recording, _: FrameType, text: object, target: object, folder: int) -> None:
    if path := _path(target, folder):
        _creating(task, path)


def _touching(task: Recording, _: FrameType, given: object, *rest: Any) -> None:
    """Note a setting of times as a probe, since `Path.touch` makes the file only if that fails."""
    if path := _path(given, rest[-1]):
        task.depend_implicitly(TYPE, path)


def _unseen(cause: str) -> Callable[..., None]:
    return lambda task, *_: task.mark_unrepeatable(cause)


STARTS_A_PROCESS = _unseen("it starts a process that is not traced; use graph.run")
_SETS_A_VARIABLE = _unseen("it changes the environment; give graph.run an env")
AUDITED: dict[str, Callable[..., None]] = {
    "open": opening,
    "os.listdir": _listing,
    "os.scandir": _scanning,
    "os.mkdir": _making_folder,
    "os.remove": _removing,
    "os.rmdir": _removing,
    "os.link": _linking,
    "os.rename": _renaming,
    "os.symlink": _making_link,
    "os.utime": _touching,
    "os.chmod": _touching,
    "os.chdir": lambda task, *_: task.depend_on_location(),
    "os.putenv": _SETS_A_VARIABLE,
    "os.unsetenv": _SETS_A_VARIABLE,
    "os.fork": STARTS_A_PROCESS,
    "os.forkpty": STARTS_A_PROCESS,
    "os.posix_spawn": STARTS_A_PROCESS,
    "os.system": STARTS_A_PROCESS,
    "subprocess.Popen": STARTS_A_PROCESS,
    "builtins.input": _unseen("it reads its standard input"),
    "ctypes.dlopen": _unseen("it loads native code"),
    "os.getxattr": _unseen("it reads extended attributes"),
    "socket.connect": _unseen("it uses the network"),
    "socket.getaddrinfo": _unseen("it uses the network"),
    "socket.sendto": _unseen("it uses the network"),
    "sqlite3.connect": _unseen("it opens a database"),
}


def _stating(task: Recording, caller: FrameType, given: object, options: dict[str, Any], *, follow: bool) -> None:
    if not (path := _path(given, options.get("dir_fd"))):
        return
    follow = follow and options.get("follow_symlinks", True)
    task.depend_implicitly(TYPE if follow else LINK, path)
    if not _wants_only_type(caller):
        task.depend_implicitly(STATUS, path)


def _wants_only_type(caller: FrameType) -> bool:
    frame: FrameType | None = caller
    while frame and library_version(frame.f_code.co_filename):
        if frame.f_code.co_name not in ("stat", "lstat", "_stat", "samefile"):
            return frame.f_code.co_name in _TYPE_TESTS
        frame = frame.f_back
    return False


def _querying(query: str, task: Recording, _: FrameType, given: object, options: dict[str, Any]) -> None:
    if path := _path(given, options.get("dir_fd")):
        task.depend_implicitly(query, path)


WRAPPED: dict[str, Callable[..., None]] = {
    "stat": partial(_stating, follow=True),
    "lstat": partial(_stating, follow=False),
    "access": partial(_querying, ACCESS),
    "readlink": partial(_querying, LINK),
    "getcwd": lambda task, *_: task.depend_on_location(),
    "getcwdb": lambda task, *_: task.depend_on_location(),
}
