"""The cffi binding to the native side."""

import functools
import os
import signal
import struct
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from itertools import compress
from typing import Any, BinaryIO, Final

from xtrace.model.errors import XtraceError
from xtrace.trace.decode import ENCODING, read_trace
from xtrace.trace.events import Trace
from xtrace.trace.layout import BACKENDS

FOLDER: Final = os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "_native")
STATUS: Final = struct.Struct("<iIQQqqqQqq")
"""errno, mode, device, inode, size; mtime and ctime in nanoseconds, cut to 64 bits; links; both times in seconds"""
STAMP: Final = struct.Struct("<iIQQqqq24x")
"""Of the same bytes, the fields up to the links."""
BRIEF_STATUS: Final = struct.Struct("<iI8xQ40xq")
"""Of the same bytes: errno, mode, inode and ctime in seconds."""

LOG_DESCRIPTOR, SPOOL_DESCRIPTOR = 3, 4


def launcher_path() -> str:
    return os.path.join(FOLDER, "xtrace")


@functools.cache
def _binding() -> tuple[Any, Any]:
    from xtrace._native.declarations import ffi

    try:
        return ffi, ffi.dlopen(os.path.join(FOLDER, "libxtrace.so"))
    except OSError as error:
        raise XtraceError(f"cannot load xtrace's native library, so reinstall it: {error}") from None


def lstat_many(paths: Sequence[str]) -> bytes:
    """One STATUS for each path."""
    if not paths:
        return b""
    joined = "\0".join(paths).encode(ENCODING, "surrogateescape")
    if joined.count(0) >= len(paths):
        raise XtraceError("a path holds a NUL character")
    ffi, library = _binding()
    statuses = bytearray(len(paths) * STATUS.size)
    library.xt_lstat_many(joined, len(paths), ffi.from_buffer(statuses))
    return bytes(statuses)


def lstat_along(paths: bytes) -> tuple[bytes, bytes, bytes] | None:
    """The fields `stamps`, `paths` and `links` of an xt_snapshot, or None if it cannot be taken."""
    ffi, library = _binding()
    taken = ffi.new("struct xt_snapshot *")
    try:
        if not library.xt_take_snapshot(paths, len(paths), taken):
            return None
        return (
            ffi.buffer(taken.stamps, taken.count * STATUS.size)[:],
            ffi.buffer(taken.paths, taken.paths_size)[:],
            ffi.buffer(taken.links, taken.links_size)[:],
        )
    finally:
        library.xt_free_snapshot(taken)


class TextSet:
    """Many short texts, which one pass over some data looks for."""

    def __init__(self, texts: Iterable[bytes]) -> None:
        self._texts = list(dict.fromkeys(texts))
        self._joined, self._sizes = b"".join(self._texts), _binding()[0].new("size_t[]", list(map(len, self._texts)))

    def found_in(self, data: bytes) -> list[bytes]:
        ffi, library = _binding()
        found = bytearray(count := len(self._texts))
        if count and not library.xt_find_texts(
            ffi.from_buffer(data), len(data), self._joined, self._sizes, count, ffi.from_buffer(found)
        ):
            raise MemoryError
        return list(compress(self._texts, found)) if 1 in found else []


def in_64_bits(time_ns: int) -> int:
    """A time wrapped to 64 bits, as a STATUS holds one after the year 2262."""
    return (time_ns + (1 << 63)) % (1 << 64) - (1 << 63)


def run_traced(
    argv: Sequence[str],
    cwd: str,
    env: Mapping[str, str],
    *,
    backend: str = "auto",
    capture: bool = True,
    umask: int | None = None,
) -> tuple[Trace, BinaryIO | None]:
    """Run a command with no stdin. Returns its trace and its spool; without `capture`, it has our stdout and stderr.

    The tracer is a child process that is waited for by its pid, so threads and other children are left alone.
    """
    if backend not in BACKENDS:
        raise XtraceError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")
    with ExitStack() as on_failure, open(os.devnull, "r+b", buffering=0) as null:
        log = on_failure.enter_context(open(os.memfd_create("xtrace-log"), "r+b", buffering=0))
        spool = on_failure.enter_context(tempfile.TemporaryFile()) if capture else None
        descriptors = [null.fileno(), 1, 2, log.fileno()]
        launcher = [launcher_path(), "--bare", str(LOG_DESCRIPTOR), backend]
        if spool:
            descriptors = [null.fileno()] * 3 + [log.fileno(), spool.fileno()]
            launcher.append(str(SPOOL_DESCRIPTOR))
        _wait_for(_spawn([*launcher, "--", *argv], cwd, env, umask, descriptors))
        try:
            trace = read_trace(log)
        except XtraceError as error:
            raise XtraceError(f"cannot trace {argv[0]} with the {backend} backend: {error}") from None
        on_failure.pop_all()
    if isinstance(trace.events, list):
        log.close()
    return trace, spool


def _spawn(argv: Sequence[str], cwd: str, env: Mapping[str, str], umask: int | None, descriptors: list[int]) -> int:
    ffi, library = _binding()

    def strings(texts: Iterable[str]) -> list[Any]:
        return [*(ffi.new("char[]", os.fsencode(text)) for text in texts), ffi.NULL]

    arguments, variables = strings(argv), strings(f"{name}={value}" for name, value in env.items())
    mask = -1 if umask is None else umask
    pid: int = library.xt_spawn(arguments, variables, os.fsencode(cwd), mask, descriptors, len(descriptors))
    if pid < 0:
        raise XtraceError(f"cannot start the command in {cwd}: {os.strerror(-pid)}")
    return pid


def _wait_for(pid: int) -> None:
    # If the caller ignores SIGCHLD there is no status, but the wait still lasts until the end. The log has the status.
    with suppress(ChildProcessError):
        try:
            os.waitpid(pid, 0)
        except ChildProcessError:
            raise
        except BaseException:
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)
            raise
