"""Taking the locks that a command took, for as long as its replay lasts."""

import fcntl
import os
import struct
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from xtrace.lookup.restore.plan import Obstruction
from xtrace.record.run import Lock

_WHOLE_FILE, _WHOLE_FILE_SHARED = (
    struct.pack("hhqqi4x", kind, os.SEEK_SET, 0, 0, 0) for kind in (fcntl.F_WRLCK, fcntl.F_RDLCK)
)


def take_locks(locks: Sequence[Lock], where: Callable[[str], str], held: ExitStack) -> None:
    """Take a result's locks until `held` is closed.

    If someone else has one, raise an Obstruction, so that the command runs and waits for it in its own way.
    """
    for path, is_name in locks:
        try:
            with suppress(FileNotFoundError):  # It lies among what the command makes, where nobody else looks yet.
                (_take_name if is_name else _lock_file)(where(path), held)
        except OSError as error:
            raise Obstruction(f"the command takes {path} as a lock, and a replay cannot: {error.strerror}") from None


def _take_name(path: str, held: ExitStack) -> None:
    """Whether others try to make a file or a folder there, any file keeps them out."""
    os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666))
    held.callback(_release_name, path)


def _release_name(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _lock_file(path: str, held: ExitStack) -> None:
    """Take both `flock` and `fcntl` locks on a file, since they do not exclude each other."""
    held.callback(os.close, descriptor := os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if struct.unpack_from("h", fcntl.fcntl(descriptor, fcntl.F_OFD_GETLK, _WHOLE_FILE))[0] != fcntl.F_UNLCK:
        raise BlockingIOError(0, "another process has locked it")
    fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, _WHOLE_FILE_SHARED)
