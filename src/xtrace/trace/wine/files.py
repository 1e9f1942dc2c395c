"""Requests about files, as the events that the process would have made had it done the server's work itself."""

import errno
import os
from dataclasses import dataclass, field
from stat import S_IMODE, S_ISDIR, S_ISREG

from xtrace.trace.events import Event, Flag, Op, Operand, State
from xtrace.trace.wine.protocol import Exchange, Status, Unaccountable

# Bits of a Windows access mask. The last ones of each are the generic rights that include it.
_ALL = 0x10000000 | 0x02000000
_READS_DATA = 0x1 | 0x20 | 0x80000000 | 0x20000000 | _ALL
_OVERWRITES_DATA = 0x2 | 0x40000000 | _ALL
_APPENDS_DATA = 0x4
_READS_ATTRIBUTES = 0x80

_DIRECTORY, _DELETE_ON_CLOSE = 0x1, 0x1000
_DISPOSITIONS = (
    Flag.CREATE | Flag.TRUNCATE,  # FILE_SUPERSEDE
    0,  # FILE_OPEN
    Flag.CREATE | Flag.EXCLUSIVE,  # FILE_CREATE
    Flag.CREATE,  # FILE_OPEN_IF
    Flag.TRUNCATE,  # FILE_OVERWRITE
    Flag.CREATE | Flag.TRUNCATE,  # FILE_OVERWRITE_IF
)
_DELETE, _AT_OWN_CLOSE, _SETS_DELETE_ON_CLOSE = 0x1, 0x2, 0x8
_REPLACE = 0x1

# Any other status, such as a sharing violation, depends on the moment.
_ERRORS = {
    Status.ACCESS_DENIED: errno.EACCES,
    Status.CANNOT_DELETE: errno.EACCES,
    Status.NAME_COLLISION: errno.EEXIST,
    Status.DIRECTORY_NOT_EMPTY: errno.ENOTEMPTY,
    **dict.fromkeys((Status.NO_SUCH_FILE, Status.NAME_NOT_FOUND, Status.PATH_NOT_FOUND), errno.ENOENT),
    **dict.fromkeys((Status.FILE_IS_A_DIRECTORY, Status.NOT_A_DIRECTORY), errno.EINVAL),
    **dict.fromkeys((Status.NAME_INVALID, Status.INVALID_PARAMETER), errno.EINVAL),
}


@dataclass(eq=False)
class _OpenFile:
    """What one create_file has opened. Several handles may share it."""

    real: str
    state: State
    deletes_on_close: bool
    is_doomed: bool = False
    """Its deletion was asked for after it was opened, which can be taken back."""
    goes_at_own_close: bool = False
    handles: set[tuple[int, int]] = field(default_factory=set)

    @property
    def operand(self) -> Operand:
        return Operand(self.real, self.real, self.state)


class Files:
    """The files that the processes of one trace hold open in the server."""

    def __init__(self, events: list[Event]) -> None:
        self._events = events
        self._by_handle: dict[tuple[int, int], _OpenFile] = {}
        self._awaiting_deletion: set[str] = set()
        """Windows deletes a file only when its last handle is closed."""

    def path_of(self, process: int, handle: int) -> str | None:
        file = self._by_handle.get((process, handle))
        return file.real if file else None

    def create_file(self, exchange: Exchange) -> None:
        name = exchange.object_name()
        place = self._place(exchange, name.parent, name.rest)
        access, options = exchange.field("access"), exchange.field("options")
        flags = _DISPOSITIONS[exchange.field("create")]
        state = exchange.places[-1].before
        if not exchange.succeeded:
            self._add_failure(exchange, place, Op.MKDIR if options & _DIRECTORY else Op.WRITE, flags)
            return
        if not state:
            raise Unaccountable(f"{place.path} was gone as soon as the wineserver had opened it")

        process, writes = exchange.process, access & (_OVERWRITES_DATA | _APPENDS_DATA)
        if S_ISDIR(state.mode) and not place.before:
            self._add_change(Op.MKDIR, process, place)
        elif not S_ISDIR(state.mode) and (writes or flags):
            flags |= Flag.READABLE if access & _READS_DATA else 0
            flags |= Flag.READ_ONLY if not writes else 0 if access & _OVERWRITES_DATA else Flag.APPEND
            self._add_change(Op.WRITE, process, place, flags=flags, mode=S_IMODE(state.mode))
            self._add_search(process, place)
        else:
            op = Op.READ if access & _READS_DATA else Op.STAT if access & _READS_ATTRIBUTES else Op.PROBE
            self._events.append(Event(op, process, place.path, 0, 0, state.mode, state.device, state.inode, place.real))
        file = _OpenFile(exchange.places[-1].real, state, bool(options & _DELETE_ON_CLOSE))
        self._add_handle(process, exchange.result("handle"), file)

    def set_fd_name_info(self, exchange: Exchange) -> None:
        file = self._file(exchange)
        target = self._place(exchange, exchange.field("rootdir"), exchange.data[exchange.field("namelen") :])
        process, op = exchange.process, Op.LINK if exchange.field("link") else Op.RENAME
        if target.before and not exchange.succeeded:  # It may be held open by anyone.
            error = errno.EEXIST if exchange.status == Status.NAME_COLLISION else errno.EAGAIN
        else:
            error = _error_of(exchange)
        if op == Op.LINK and target.before and not error:
            if target.before.inode == file.state.inode:
                return
            self._add_change(Op.UNLINK, process, target)
            target = target._replace(before=None)
        flags = 0 if exchange.field("flags", "replace") & _REPLACE else Flag.EXCLUSIVE
        self._events.append(Event(op, process, target.path, error, flags, target=target, source=file.operand))
        if op == Op.RENAME and not error:
            changes_mode = _is_program(file.real) != _is_program(target.real)
            file.real = target.real
            self._add_search(process, target)
            if changes_mode:
                self._add_change(Op.CHMOD, process, file.operand)

    def set_fd_disp_info(self, exchange: Exchange) -> None:
        file, flags = self._file(exchange), exchange.field("flags", "unlink")
        if not exchange.succeeded:
            self._add_change(_removal(file), exchange.process, file.operand, error=_error_of(exchange))
            return
        file.is_doomed, file.goes_at_own_close = bool(flags & _DELETE), bool(flags & _AT_OWN_CLOSE)
        if flags & _SETS_DELETE_ON_CLOSE:
            file.deletes_on_close = False

    def set_security_object(self, exchange: Exchange) -> None:
        """Note a change of a file's mode.

        The handle may also be of a process or another object that ends with the command.
        """
        if file := self._by_handle.get((exchange.process, exchange.field("handle"))):
            self._add_change(Op.CHMOD, exchange.process, file.operand, error=_error_of(exchange))

    def duplicate(self, process: int, handle: int, copy: int) -> None:
        if file := self._by_handle.get((process, handle)):
            self._add_handle(process, copy, file)

    def close(self, process: int, handle: int) -> None:
        if not (file := self._by_handle.pop((process, handle), None)):
            return
        file.handles.remove((process, handle))
        if file.handles:
            return
        if file.is_doomed or file.deletes_on_close:
            self._awaiting_deletion.add(file.real)
        if file.real in self._awaiting_deletion and (file.goes_at_own_close or not self._is_open(file.real)):
            self._awaiting_deletion.remove(file.real)
            self._add_change(_removal(file), process, file.operand)

    def close_all(self, process: int) -> None:
        for owner, handle in list(self._by_handle):
            if owner == process:
                self.close(process, handle)

    def _is_open(self, real: str) -> bool:
        return any(file.real == real for file in self._by_handle.values())

    def _add_handle(self, process: int, handle: int, file: _OpenFile) -> None:
        self.close(process, handle)  # Another process may have closed its predecessor.
        self._by_handle[process, handle] = file
        file.handles.add((process, handle))

    def _file(self, exchange: Exchange) -> _OpenFile:
        if file := self._by_handle.get((exchange.process, exchange.field("handle"))):
            return file
        raise Unaccountable("a Windows program renamed or deleted a file through a handle that it did not open")

    def _place(self, exchange: Exchange, folder_handle: int, name: bytes) -> Operand:
        """Check that the tracer has looked at the file that the request means."""
        path = os.fsdecode(name)
        if folder_handle:
            path = f"{self.path_of(exchange.process, folder_handle)}/{path}"
        if not exchange.places or os.path.normpath(exchange.places[0].path) != os.path.normpath(path):
            raise Unaccountable(f"cannot tell which file the wineserver took {os.fsdecode(name)} for")
        return exchange.places[0]

    def _add_failure(self, exchange: Exchange, place: Operand, op: int, flags: int) -> None:
        if flags & Flag.CREATE:
            self._add_change(op, exchange.process, place, error=_error_of(exchange), flags=flags)
        else:
            self._events.append(Event(Op.READ, exchange.process, place.path, _error_of(exchange)))

    def _add_search(self, process: int, output: Operand) -> None:
        """Add the search in other letter cases that Wine skips when an old output is there.

        A hit without that output must not overlook one in another case.
        """
        if output.before and S_ISREG(output.before.mode):
            self._events.append(Event(Op.CASE_SEARCH, process, output.real, text=os.path.dirname(output.real)))

    def _add_change(self, op: int, process: int, place: Operand, error: int = 0, flags: int = 0, mode: int = 0) -> None:
        self._events.append(Event(op, process, place.path, error, flags, mode, target=place))


def _error_of(exchange: Exchange) -> int:
    return 0 if exchange.succeeded else _ERRORS.get(exchange.status, errno.EAGAIN)


def _removal(file: _OpenFile) -> int:
    return Op.RMDIR if S_ISDIR(file.state.mode) else Op.UNLINK


def _is_program(path: str) -> bool:
    """Is it a program by its suffix? The server gives such files the permission to run, and takes it from others."""
    return path.lower().endswith((".exe", ".com"))
