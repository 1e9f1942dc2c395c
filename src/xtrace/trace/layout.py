"""The bytes of a log, as csrc/shared/event.h lays them out."""

import os
import struct
from typing import BinaryIO, Final, NamedTuple

from xtrace.model.errors import XtraceError

MAGIC: Final = b"xtracelg"
VERSION: Final = 1
BACKENDS: Final = ("auto", "ptrace", "preload")

HEADER: Final = struct.Struct("<8sIIQQQqqiiII56xQ")
EVENT: Final = struct.Struct("<IBBHiiIIQQ")
FILE_STATE: Final = struct.Struct("<QQQQqqq")


class LogFlag:
    """The bits of the flags in a log's header."""

    LOST: Final = 2
    INTERRUPTED: Final = 4
    SURVIVORS: Final = 8
    NESTED: Final = 64
    STEPS: Final = 128
    USED_STDOUT: Final = 256
    USED_STDERR: Final = 512
    USED_STDIN: Final = 1024


class TreeOp:
    """Events that describe processes, which the decoder keeps to itself."""

    BEGIN: Final = 64
    FORK: Final = 65
    START: Final = 66
    EXIT: Final = 67
    LAUNCH: Final = 68
    CLOCK_WATCHED: Final = 69
    INHERITED: Final = 70
    NESTED: Final = 71
    INCOMPLETE: Final = 72
    ARRIVAL: Final = 73
    GETENV_WATCHED: Final = 74
    GETENV_UNWATCHED: Final = 75
    IMPORTS_ENVIRON: Final = 76


class WineOp:
    """The messages between a process and its wineserver. trace/wine/ replaces them with what they mean."""

    PLACE: Final = 31
    THREAD: Final = 61
    REQUEST: Final = 62
    REPLY: Final = 63


UNWRITTEN: Final = 0
PENDING: Final = 1
DONE: Final = 2
RETIRED: Final = 3
OUTPUT: Final = 41
SKIP: Final = 43
FOR_LAUNCHER: Final = 8192


class LogHeader(NamedTuple):
    """The start of a log. Its events lie between the offsets `first` and `end`."""

    magic: bytes
    version: int
    backend: int
    first: int
    end: int
    capacity: int
    started_ns: int
    ended_ns: int
    root: int
    status: int
    flags: int
    watched: int
    head: int


def read_header(log: BinaryIO) -> LogHeader:
    data = os.pread(log.fileno(), HEADER.size, 0)
    if len(data) < HEADER.size or not data.startswith(MAGIC):
        raise XtraceError("the tracer left no log")
    header = LogHeader(*HEADER.unpack(data))
    if header.version != VERSION:
        raise XtraceError(f"the tracer's log has version {header.version}, and this xtrace reads version {VERSION}")
    if header.backend >= len(BACKENDS) or header.end > os.fstat(log.fileno()).st_size:
        raise XtraceError("the tracer's log is damaged")
    return header


def returncode_of(status: int) -> int:
    """A wait status as `subprocess` gives it."""
    return -(status & 0x7F) or status >> 8 & 0xFF
