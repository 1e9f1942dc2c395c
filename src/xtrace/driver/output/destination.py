"""Where a report goes: the path as the user means it, though another process does the writing."""

import contextlib
import errno
import os
import shutil
import stat
import tempfile
from collections.abc import Iterator
from typing import BinaryIO

from xtrace.driver.call import Call
from xtrace.model.errors import XtraceError
from xtrace.server.wire import Finish
from xtrace.trace.spool import FRAME_LIMIT, write_frames

LINK_LIMIT = 40


class ReplyStreams:
    """Adds to what the launcher is to write to its stdout and stderr. The reply's first spool is left unchanged."""

    def __init__(self, finish: Finish) -> None:
        self._finish, self._first = finish, finish.spool

    def write(self, descriptor: int, data: bytes) -> None:
        if not self._finish.spool or self._finish.spool is self._first:
            self._finish.spool = tempfile.TemporaryFile()  # noqa: SIM115
            if self._first:
                with self._first as first:
                    first.seek(0)
                    shutil.copyfileobj(first, self._finish.spool)
        write_frames(self._finish.spool, descriptor, data)


def printing(text: bytes, returncode: int) -> Finish:
    ReplyStreams(finish := Finish(returncode)).write(1, text)
    return finish


class Destination:
    """The file or stream that one report is written to."""

    def __init__(self, call: Call, flag: str, given: str) -> None:
        self._flag, self._given = flag, given
        self._inherited = {descriptor.number: descriptor for descriptor in call.request.descriptors}
        with self._naming_errors():
            self.path, self.descriptor = (given, 1) if given == "-" else _resolve(call.path(given))
        if self.descriptor is not None:
            self.path = f"/proc/{call.request.pid}/fd/{self.descriptor}"

    @property
    def is_file(self) -> bool:
        """Is it a regular file, or will it be one?"""
        return self.descriptor is None and (os.path.isfile(self.path) or not os.path.exists(self.path))

    @property
    def needs_own_process(self) -> bool:
        """Must a private process write it? A pipe may block, and /dev/tty means something else to a server."""
        return self.descriptor not in (1, 2) and self.path != os.devnull and not self.is_file

    def check(self) -> None:
        """Raise XtraceError if writing is bound to fail. Nothing is created or changed."""
        with self._naming_errors():
            if self.descriptor is not None:
                inherited = self._inherited.get(self.descriptor)
                if not inherited or inherited.flags & os.O_ACCMODE == os.O_RDONLY:
                    raise _error(errno.EBADF)
                return
            try:
                mode = os.stat(self.path).st_mode
            except FileNotFoundError:
                tempfile.TemporaryFile(dir=os.path.dirname(self.path), buffering=0).close()
                return
            if stat.S_ISDIR(mode):
                raise _error(errno.EISDIR)
            if not os.access(self.path, os.W_OK, effective_ids=True):
                raise _error(errno.EACCES)

    @contextlib.contextmanager
    def open(self, streams: ReplyStreams) -> Iterator[BinaryIO]:
        with self._naming_errors():
            if self.descriptor in (1, 2):
                with tempfile.TemporaryFile() as file:
                    yield file
                    file.seek(0)
                    while piece := file.read(FRAME_LIMIT):
                        streams.write(self.descriptor, piece)
            elif not self.is_file:
                with open(self.path, "ab") as file:
                    yield file
            else:
                with replace_atomically(self.path) as file:
                    yield file

    @contextlib.contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise XtraceError(f"cannot write {self._flag} {self._given!r}: {error.strerror}") from None


@contextlib.contextmanager
def replace_atomically(path: str) -> Iterator[BinaryIO]:
    """Open a file such that a reader sees its old content or all of the new. It keeps its mode."""
    unfinished = f"{os.path.dirname(path)}/.xtrace-{os.urandom(6).hex()}"
    try:
        descriptor = os.open(unfinished, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except PermissionError:
        # The file may be ours to write though its folder is not.
        with open(path, "wb") as file:
            yield file
        return
    try:
        with open(descriptor, "wb") as file:
            with contextlib.suppress(FileNotFoundError):
                os.fchmod(descriptor, stat.S_IMODE(os.stat(path).st_mode))
            yield file
        _move(unfinished, path)
    except BaseException:
        with contextlib.suppress(OSError):
            os.unlink(unfinished)
        raise


def _move(unfinished: str, path: str) -> None:
    try:
        os.rename(unfinished, path)
    except OSError as error:
        # A mount point cannot be replaced, nor another user's file in a sticky folder.
        if error.errno not in (errno.EBUSY, errno.EPERM):
            raise
        shutil.copyfile(unfinished, path)
        os.unlink(unfinished)


def _resolve(path: str) -> tuple[str, int | None]:
    """Follow links as far as a file, or as far as a name for one of the user's descriptors, such as /dev/stdout."""
    for _ in range(LINK_LIMIT):
        folder, name = os.path.split(path)
        folder = os.path.realpath(folder, strict=True)
        if folder.startswith(f"/proc/{os.getpid()}/") and folder.endswith("/fd") and name.isdecimal():
            return path, int(name)
        path = os.path.join(folder, name)
        if not os.path.islink(path):
            return path, None
        path = os.path.join(folder, os.readlink(path))
    raise _error(errno.ELOOP)


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
