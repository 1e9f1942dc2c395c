"""From a log's bytes to events and the process tree."""

import errno
import os
import re
import socket
import struct
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO, Final

from xtrace.model.action import Descriptor
from xtrace.model.errors import XtraceError
from xtrace.trace.events import Event, Op, Operand, State, Trace
from xtrace.trace.layout import (
    BACKENDS,
    DONE,
    EVENT,
    FILE_STATE,
    FOR_LAUNCHER,
    OUTPUT,
    PENDING,
    RETIRED,
    SKIP,
    UNWRITTEN,
    LogFlag,
    LogHeader,
    TreeOp,
    WineOp,
    read_header,
    returncode_of,
)
from xtrace.trace.raw_calls import programs_with_raw_calls
from xtrace.trace.tree import ProcessTree
from xtrace.trace.wine.translate import account_for_wine

CHUNK_SIZE: Final = 1 << 20
EVENT_SIZE_LIMIT: Final = 64 << 20
KEPT_IN_MEMORY: Final = 16 << 20
"""The events of a larger log are decoded again for each pass."""
OLD_LIBDL: Final = re.compile(r"(/usr)?/lib.*/libdl-2\.\d+\.so")
"""Before glibc 2.34, dlopen is in this library. It refers to `environ` only to pass it to the code that it loads."""

ENCODING: Final = sys.getfilesystemencoding()
_STEP = Op.STEP
_IS_PLAIN = [op <= Op.EXEC or op in (Op.FD_READ, Op.FD_WRITE, Op.FD_ESCAPE, Op.FSTAT, Op.GETENV) for op in range(256)]
"""By op: the common events, which hold at most a path and a text, and need nothing but unpacking."""
_SOLE_STREAMS = {LogFlag.USED_STDOUT: 1, LogFlag.USED_STDERR: 2}
FAMILIES = {
    socket.AF_UNIX.value: "unix",
    socket.AF_INET.value: "inet",
    socket.AF_INET6.value: "inet6",
    socket.AF_NETLINK.value: "netlink",
    socket.AF_PACKET.value: "packet",
}
PORT = struct.Struct("!2xH")


def read_trace(log: BinaryIO, *, lazily: bool = False) -> Trace:
    """Decode a log. The trace may go on reading `log`, which must stay open while it is in use.

    `lazily` is for a caller in a hurry: the lookups are then decoded only when the events are iterated.
    """
    header = read_header(log)
    is_small = header.end - header.first <= KEPT_IN_MEMORY
    decoder = Decoder(header)
    events: Iterable[Event]
    changes: Iterable[Event]
    if is_small and lazily:
        decoder.skipped = []
        others = list(decoder.events(log, lookups=False))
        events, changes = _Redecoded(log, header, changes_only=False), list(filter(_is_change, others))
        decoder.skipped += [os.fsencode(text) for event in others for text in (event.path, event.text)]
    elif is_small:
        events = list(decoder.events(log))
        changes = [event for event in events if event[9] or event[0] == _STEP]
    else:
        events, changes = _Redecoded(log, header, changes_only=False), _Redecoded(log, header, changes_only=True)
        if not sum(map(_is_change, decoder.events(log, lookups=False))):
            changes = []
    if not decoder.tree.processes:
        raise XtraceError("the command did not start")

    incomplete = decoder.gaps()
    if BACKENDS[header.backend] == "preload":
        incomplete += programs_with_raw_calls(decoder.tree.processes)
    root = decoder.tree.processes[0]
    decoder.tree.exit(root.pid, header.status, header.ended_ns)
    trace = Trace(
        BACKENDS[header.backend],
        decoder.tree.processes,
        events,
        changes,
        tuple(decoder.descriptors),
        returncode_of(header.status),
        header.started_ns,
        header.ended_ns,
        interrupted=bool(header.flags & LogFlag.INTERRUPTED),
        survivors=bool(header.flags & LogFlag.SURVIVORS),
        incomplete=incomplete,
        steps=decoder.steps if header.flags & LogFlag.STEPS else None,
        sole_stream=_SOLE_STREAMS.get(header.flags & (LogFlag.USED_STDOUT | LogFlag.USED_STDERR), 0),
        undecoded_paths=None if decoder.skipped is None else b"\0".join(decoder.skipped),
        left_stdin_alone=not header.flags & (LogFlag.USED_STDIN | LogFlag.STEPS | LogFlag.NESTED),
    )
    if decoder.may_use_wine:
        account_for_wine(trace)
    return trace


def _is_change(event: Event) -> bool:
    return event.target is not None or event.op == Op.STEP


class _Redecoded:
    """The events of a log that is not kept decoded."""

    def __init__(self, log: BinaryIO, header: LogHeader, *, changes_only: bool) -> None:
        self._log, self._header, self._changes_only = log, header, changes_only

    def __iter__(self) -> Iterator[Event]:
        events = Decoder(self._header).events(self._log, lookups=not self._changes_only)
        return filter(_is_change, events) if self._changes_only else events


class Decoder:
    """Turns the records of one log into events, and builds the process tree on the way."""

    def __init__(self, header: LogHeader) -> None:
        self.tree = ProcessTree(header.root, adopts_unannounced=not header.flags & LogFlag.NESTED)
        self.descriptors: list[Descriptor] = []
        self.steps: list[str] = []
        self.may_use_wine = False
        self.skipped: list[bytes] | None = None
        """If it is a list, it gets the strings of the events that are skipped for being lookups."""
        self._header = header
        self._gaps: dict[str, None] = {}
        self._launches: dict[int, str] = {}
        self._unwatched: list[Descriptor] = []

    def gaps(self) -> list[str]:
        """What could not be followed."""
        lost = ["events were lost: the log ran out of room, or the supervisor was killed or out of descriptors"]
        unentered = map(_unentered, self._launches.values())
        return list(dict.fromkeys([*self._gaps, *unentered, *(lost if self._header.flags & LogFlag.LOST else ())]))

    def events(self, log: BinaryIO, *, lookups: bool = True) -> Iterator[Event]:
        offset, end, wanted = self._header.first, self._header.end, CHUNK_SIZE
        while end - offset >= EVENT.size:
            chunk = os.pread(log.fileno(), min(wanted, end - offset), offset)
            try:
                found, used = self._decode_chunk(chunk, lookups)
            except (ValueError, IndexError, TypeError, struct.error) as error:
                raise XtraceError(f"the tracer's log is damaged: {error}") from None
            yield from found
            if not used and (len(chunk) < wanted or wanted > EVENT_SIZE_LIMIT):
                self._gaps["the log ends in the middle of an event"] = None
                return
            offset += used
            wanted = CHUNK_SIZE if used else 2 * wanted

    def _decode_chunk(self, chunk: bytes, lookups: bool) -> tuple[list[Event], int]:
        """The whole events at the start of a chunk, and how many bytes they take."""
        found: list[Event] = []
        unpack, index_of, make, add = EVENT.unpack_from, self.tree.index_of, tuple.__new__, found.append
        at, fixed, end, skipped = 0, EVENT.size, len(chunk), self.skipped
        last, latin = end - fixed, chunk.decode("latin-1") if lookups else ""
        while at <= last:
            size, op, state, flags, pid, error, mode, length, device, inode = unpack(chunk, at)
            start = at + fixed
            if size < fixed:
                at += 8  # Its writer was killed before it wrote anything.
                continue
            if at + size > end:
                break
            at += size
            if state == DONE and _IS_PLAIN[op] and pid in index_of:
                if not lookups:
                    if skipped is not None:
                        skipped.append(chunk[start : start + length])
                    continue
                if (path := latin[start : start + length]).isascii() and "\0" not in path:
                    add(make(Event, (op, index_of[pid], path, error, flags, mode, device, inode, "", None, None)))
                    continue
            if state == UNWRITTEN:
                continue
            if state == RETIRED and op != Op.STEP:
                if op == TreeOp.FORK:
                    self.tree.merge(pid, mode)
                at += inode if op == SKIP else 0
                continue
            index = index_of.get(pid)
            if op >= TreeOp.BEGIN:
                strings = chunk[start : start + length].decode(ENCODING, "surrogateescape")
                if op == TreeOp.INCOMPLETE and flags & FOR_LAUNCHER and self.tree.launcher(pid) is not None:
                    self._gaps[strings] = None
                found += self._follow(op, pid, error, mode, device, inode, strings)
                continue
            if index is None:
                index = self.tree.launcher(pid) if flags & FOR_LAUNCHER else self.tree.unannounced(pid)
                if index is None:
                    continue
            if op == OUTPUT:
                data = chunk[start : start + length].decode("latin-1")
                add(Event(Op.FD_WRITE, index, "", 0, 0, mode, device, inode, data))
            elif op >= WineOp.THREAD:
                self.may_use_wine = True
                add(Event(op, index, "", inode=inode, text=chunk[start : start + length].decode("latin-1")))
            elif op == Op.STEP:
                self.steps.append(chunk[start : start + length].decode("ascii"))
                if mode and state != RETIRED:
                    add(Event(op, index, "", text=self.steps[-1]))
                    # The summary tells what the step saw. Its first process is left with no events of its own.
                    self.tree.processes[index].environment_watched = True
            elif op < Op.WRITE or op >= Op.FD_READ:
                path, _, text = chunk[start : start + length].decode(ENCODING, "surrogateescape").partition("\0")
                if op == Op.SOCKET:
                    path, mode = format_address(mode, path), 0
                    self.may_use_wine |= "/server-" in path
                elif op == Op.SIGNAL:
                    inode -= inode >> 63 << 64
                add(make(Event, (op, index, path, error, flags, mode, device, inode, text, None, None)))
            else:
                change = _decode_change(op, index, error, flags & ~FOR_LAUNCHER, mode, chunk[start : start + length])
                add(self._unfinished(change) if state == PENDING else change)
        return found, at

    def _unfinished(self, change: Event) -> Event:
        self._gaps[f"a process ended in the middle of changing {change.path}"] = None
        return change._replace(error=errno.EINTR)

    def _follow(self, op: int, pid: int, error: int, detail: int, time_ns: int, other: int, text: str) -> list[Event]:
        """Apply an event about a process."""
        tree = self.tree
        if op == TreeOp.FORK:
            tree.fork(pid, detail, other, time_ns)
        elif op == TreeOp.EXIT:
            tree.exit(pid, detail, time_ns)
        elif op == TreeOp.INHERITED:
            if pid == self._header.root and not tree.processes:
                self.descriptors.append(descriptor := Descriptor.parse(text))
                self._unwatched += [] if detail else [descriptor]
        elif op == TreeOp.BEGIN:
            cwd, _, *argv = text.split("\0")
            tree.begin(pid, detail, time_ns, cwd, tuple(argv[:-1]))
            escaped, self._unwatched = self._unwatched, []
            return [Event(Op.FD_ESCAPE, 0, "", 0, 0, each.mode, each.device, each.inode) for each in escaped]
        elif (index := tree.index_of[pid] if pid in tree.index_of else tree.unannounced(pid)) is not None:
            self._follow_known(op, pid, index, error, time_ns, other, text)
        return []

    def _follow_known(self, op: int, pid: int, index: int, error: int, time_ns: int, other: int, text: str) -> None:
        if op == TreeOp.START:
            cwd, executable, *argv = text.split("\0")
            self.tree.start(index, time_ns, cwd, executable, tuple(argv[:-1]), is_watched=bool(other))
            self._launches.pop(pid, None)
        elif op == TreeOp.CLOCK_WATCHED:
            self.tree.processes[index].clock_watched = True
        elif op in (TreeOp.GETENV_WATCHED, TreeOp.GETENV_UNWATCHED):
            self.tree.processes[index].environment_watched = op == TreeOp.GETENV_WATCHED
        elif op == TreeOp.IMPORTS_ENVIRON and text not in self.tree.processes[index].imports_environ:
            self.tree.processes[index].imports_environ += () if OLD_LIBDL.fullmatch(text) else (text,)
        elif op == TreeOp.LAUNCH and not error:
            # The program before this one was never entered either, or it would have been taken off.
            self._launches.setdefault(pid, text)
        elif op == TreeOp.ARRIVAL and not _is_executed_as(launched := self._launches.get(pid, text), text):
            # A program that was not entered has executed this one, and passed our variable on.
            self._gaps[_unentered(launched)] = None
        elif op == TreeOp.NESTED:
            self.tree.mute(pid)
            self._launches.pop(pid, None)
        elif op == TreeOp.INCOMPLETE:
            self._gaps[text] = None


def _unentered(program: str) -> str:
    return f"the preload backend cannot enter {program}"


def _is_executed_as(given: str, name: str) -> bool:
    """Is `name` how the kernel spells the path that was given to exec?

    The kernel puts /dev/fd/N before a path that is relative to a descriptor.
    """
    return name == given or (name.startswith("/dev/fd/") and name.endswith(given))


def _decode_change(op: int, index: int, error: int, flags: int, mode: int, payload: bytes) -> Event:
    *names, text = payload[2 * FILE_STATE.size :].decode(ENCODING, "surrogateescape").split("\0")
    target = _decode_operand(payload, 0, *names[:3])
    source = _decode_operand(payload, FILE_STATE.size, *names[3:]) if op in (Op.LINK, Op.RENAME) else None
    return Event(op, index, target.path, error, flags, mode, 0, 0, text, target, source)


def _decode_operand(payload: bytes, at: int, path: str, real: str, link: str) -> Operand:
    mode, device, inode, links, size, mtime_ns, ctime_ns = FILE_STATE.unpack_from(payload, at)
    real = path if real == path else real  # One string instead of two, a million times over.
    return Operand(path, real, State(mode, device, inode, links, size, mtime_ns, ctime_ns, link) if mode else None)


def format_address(family: int, logged: str) -> str:
    """A socket's address as text. `logged` is a path, the hex digits of a sockaddr, or empty."""
    if logged.startswith("/"):
        return logged
    raw = bytes.fromhex(logged)
    if family == socket.AF_INET and len(raw) >= 8:
        return f"{socket.inet_ntop(family, raw[4:8])}:{PORT.unpack_from(raw)[0]}"
    if family == socket.AF_INET6 and len(raw) >= 24:
        return f"[{socket.inet_ntop(family, raw[8:24])}]:{PORT.unpack_from(raw)[0]}"
    if family == socket.AF_UNIX and len(raw) > 3:
        return "@" + os.fsdecode(raw[3:].rstrip(b"\0").replace(b"\0", b"@"))
    return FAMILIES.get(family, f"family {family}" if family else "any")
