"""A speculative run's standard streams: of the same kinds as its step's, since a program can tell them apart."""

import fcntl
import io
import os
import select
import socket
import termios
import tty
from collections.abc import Sequence
from contextlib import ExitStack
from stat import S_ISREG

from xtrace.build.streams import JOINED
from xtrace.model.action import Descriptor
from xtrace.prime.outcomes import Unresolved, Wasted
from xtrace.trace.spool import write_frames

_PRINTED_LIMIT = 32 << 20
_ROWS = 24


def reserve_numbers(inherited: Sequence[Descriptor], keep: int) -> int:
    """Occupy the numbers of the descriptors that a build inherited.

    A build often inherits stray descriptors, and a result is pinned to their numbers. Put a pipe at each. The null
    device stays what it is, since that too is pinned. For a process that has only `keep` open beside its standard
    streams. Returns where that has moved to.
    """
    numbers = [descriptor.number for descriptor in inherited if descriptor.number > 2]
    reading, writing = os.pipe()
    moved, pipe = (fcntl.fcntl(each, fcntl.F_DUPFD_CLOEXEC, max(numbers, default=2) + 1) for each in (keep, reading))
    for descriptor in (keep, reading, writing):
        os.close(descriptor)
    for number in numbers:
        os.dup2(pipe, number, inheritable=False)
    os.close(pipe)
    for stray in inherited:
        if stray.number > 2 and stray.is_null:
            os.dup2(null := os.open(os.devnull, stray.flags & os.O_ACCMODE), stray.number, inheritable=False)
            os.close(null)
    return moved


class StandardStreams:
    """The stdin, stdout, stderr and other descriptors of one speculative run, and what it printed."""

    def __init__(self, shapes: Sequence[str], reserved: Sequence[Descriptor], folder: str, cleanup: ExitStack) -> None:
        """`reserved` are the descriptors that were given to `reserve_numbers`."""
        self.spool = io.BytesIO()
        self._folder, self._cleanup = folder, cleanup
        self._readers: dict[int, int] = {}
        """Our ends, each with the number of its stream."""
        self._files: dict[int, int] = {}
        self.ends: list[int] = []
        """The command's ends."""
        for number, shape in enumerate(shapes[:3]):
            self.ends.append(self.ends[1] if shape == JOINED else self._open(number, *shape.split()))
        self.others = [each.number for each in reserved if each.number > 2 and str(each.number) in shapes[3:]]
        ends = [*enumerate(self.ends), *((number, number) for number in self.others)]
        self.descriptors = tuple(_describe(number, end) for number, end in ends)

    def capture(self, until: int, timeout_s: float) -> bool:
        """Keep what is printed. True once `until` is readable and nothing is left."""
        poller = select.poll()
        for descriptor in (*self._readers, until):
            poller.register(descriptor, select.POLLIN)
        ready = [descriptor for descriptor, _ in poller.poll(timeout_s * 1000)]
        for reader in filter(self._readers.__contains__, ready):
            self._keep(self._readers[reader], os.read(reader, 1 << 16))
        if ready != [until]:
            return False
        for file, number in self._files.items():
            self._keep(number, os.pread(file, _PRINTED_LIMIT + 1, 0))
        return True

    def _keep(self, number: int, data: bytes) -> None:
        write_frames(self.spool, number, data)
        if self.spool.tell() > _PRINTED_LIMIT:
            raise Wasted("it printed too much")

    def _open(self, number: int, kind: str, columns: str = "0") -> int:
        if kind == "null":
            return self._own(os.open(os.devnull, os.O_RDWR))
        if kind == "file":
            file = self._own(os.open(f"{self._folder}/stream-{number}", os.O_RDWR | os.O_CREAT | os.O_TRUNC, 0o600))
            self._files[file] = number
            return file
        ours, theirs = map(self._own, _pair(kind, int(columns), for_reading=not number))
        if number:
            self._readers[ours] = number
        return theirs

    def _own(self, descriptor: int) -> int:
        self._cleanup.callback(os.close, descriptor)
        return descriptor


def _pair(kind: str, columns: int, *, for_reading: bool) -> tuple[int, int]:
    if kind == "pipe":
        reading, writing = os.pipe()
        return (writing, reading) if for_reading else (reading, writing)
    if kind == "socket":
        ours, theirs = socket.socketpair()
        return ours.detach(), theirs.detach()
    if kind != "terminal":
        raise Unresolved(kind)
    master, slave = os.openpty()
    tty.setraw(slave)
    termios.tcsetwinsize(slave, (_ROWS, columns))
    return master, slave


def _describe(number: int, end: int) -> Descriptor:
    status, is_terminal = os.fstat(end), os.isatty(end)
    size = termios.tcgetwinsize(end)[1] if is_terminal else status.st_size if S_ISREG(status.st_mode) else 0
    flags = fcntl.fcntl(end, fcntl.F_GETFL)
    return Descriptor(number, status.st_mode, status.st_dev, status.st_ino, status.st_rdev, size, flags, is_terminal)
