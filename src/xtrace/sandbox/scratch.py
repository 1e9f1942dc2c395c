"""Folders that last as long as a process does. Those that `kill -9` leaves are removed by whoever comes next."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from xtrace.model.digest import digest_bytes

_START_TIME_FIELD = 19
# Whether a process of another machine, boot or container still runs cannot be asked.
_FOREIGN_LIFETIME_S = 7 * 24 * 3600


def make_scratch(parent: str, owner: int) -> str:
    """A new private folder for the process `owner`. Raises OSError."""
    os.makedirs(parent, exist_ok=True)
    started = _start_time(str(owner))
    return tempfile.mkdtemp(dir=parent, prefix=f"xtrace-{_pid_space() if started else 'unknown'}-{owner}-{started}-")


@contextmanager
def own_scratch(parent: str) -> Iterator[str]:
    sweep(parent)
    scratch = os.path.realpath(make_scratch(parent, os.getpid()))
    try:
        yield scratch
    finally:
        remove_tree(scratch)


def sweep(parent: str) -> None:
    with suppress(OSError), os.scandir(parent) as members:
        for member in members:
            with suppress(OSError):
                if _is_abandoned(member):
                    remove_tree(member.path)


def remove_tree(top: str) -> None:
    """Remove as much of a tree as can be. It follows no link, and is not put off by read-only folders or by depth."""
    if not os.path.isdir(top) or os.path.islink(top):
        with suppress(OSError):
            os.unlink(top)
        return
    pending = [top]
    while pending:
        with suppress(OSError):
            pending += _empty(pending.pop(), top)
    with suppress(OSError):
        os.rmdir(top)


def _empty(folder: str, top: str) -> list[str]:
    """Empty a folder. Subfolders are moved up to the top, so that no path grows too long. Returns their new paths."""
    moved = []
    os.chmod(folder, 0o700)
    with os.scandir(folder) as listing:
        members = [(member.path, member.is_dir(follow_symlinks=False)) for member in listing]
    for path, is_folder in members:
        if not is_folder:
            os.unlink(path)
            continue
        try:
            os.rmdir(path)
        except OSError:
            os.chmod(path, 0o700)
            os.rename(path, path := f"{top}/{os.urandom(8).hex()}")
            moved.append(path)
    if folder != top:
        os.rmdir(folder)
    return moved


def _is_abandoned(member: os.DirEntry[str]) -> bool:
    match member.name.split("-"):
        case ["xtrace", space, pid, started, _] if pid.isdigit():
            status = member.stat(follow_symlinks=False)
            if status.st_uid != os.geteuid():
                return False
            if space == _pid_space():
                return _start_time(pid) != started
            return time.time() - status.st_mtime > _FOREIGN_LIFETIME_S
    return False


def _start_time(pid: str) -> str:
    """When a process started, or empty if there is none. A pid is reused, but not with the same start time."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read().rpartition(b")")[2].split()[_START_TIME_FIELD].decode()
    except (FileNotFoundError, ProcessLookupError):
        return ""


@cache
def _pid_space() -> str:
    with open("/proc/sys/kernel/random/boot_id", "rb") as boot:
        return digest_bytes(boot.read() + os.readlink(b"/proc/self/ns/pid"))[:12]
