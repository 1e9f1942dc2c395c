"""Copying files with their modes and times, following no link."""

import os
from collections.abc import Iterator
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_CLOEXEC
_CHUNK_SIZE = 1 << 30


def walk(top: str) -> Iterator[tuple[str, os.stat_result]]:
    """The path itself and all below it. A folder comes before its members."""
    paths = [top]
    for path in paths:
        yield path, (status := os.lstat(path))
        if S_ISDIR(status.st_mode):
            paths += [f"{path}/{name}" for name in os.listdir(path)]


def create_empty(path: str) -> None:
    os.close(os.open(path, _NEW_FILE, 0o600))


def copy_file(source: str, destination: str) -> None:
    """Copy a file as `shutil.copy2` does, with a third of its system calls."""
    reading = os.open(source, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC)
    try:
        status = os.fstat(reading)
        writing = os.open(destination, _NEW_FILE, 0o600)
        try:
            left = status.st_size
            while left > 0 and (sent := os.sendfile(writing, reading, None, min(left, _CHUNK_SIZE))):
                left -= sent
            os.fchmod(writing, S_IMODE(status.st_mode))
            os.utime(writing, ns=(status.st_atime_ns, status.st_mtime_ns))
        finally:
            os.close(writing)
    finally:
        os.close(reading)


def copy_link(source: str, destination: str) -> None:
    status = os.lstat(source)
    os.symlink(os.readlink(source), destination)
    os.utime(destination, ns=(status.st_atime_ns, status.st_mtime_ns), follow_symlinks=False)


def copy_tree(source: str, destination: str, time_ns: int) -> None:
    """Copy a tree, and give everything one time. The top of the destination must exist, and be of the right type."""
    copies = []
    for path, status in walk(source):
        place, mode = destination + path[len(source) :], status.st_mode
        if S_ISREG(mode):
            copy_file(path, place)
        elif S_ISDIR(mode):
            os.makedirs(place, exist_ok=True)
            os.chmod(place, 0o700)
        elif not S_ISLNK(mode):
            continue
        elif path != source:
            copy_link(path, place)
        copies.append((place, mode))
    for place, mode in reversed(copies):
        if S_ISDIR(mode):
            os.chmod(place, S_IMODE(mode))
        os.utime(place, ns=(time_ns, time_ns), follow_symlinks=False)
