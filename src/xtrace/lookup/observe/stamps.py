"""Stamps: what lstat says of a path, and when that can stand for the file's content."""

import errno
import os
import struct
import time
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import TypeAlias

from xtrace.trace import native
from xtrace.trace.events import State

Stamp: TypeAlias = tuple[int, ...]
"""A plain tuple, since a lookup makes hundreds. The names below index it."""
ERROR, MODE, DEVICE, INODE, SIZE, MTIME, CTIME = range(7)

Status: TypeAlias = bytes
"""A stamp as the native side gives it. Hashing that takes a fraction of the time."""
ABSENT, NOT_A_FOLDER = (native.STATUS.pack(error, *[0] * 9) for error in (errno.ENOENT, errno.ENOTDIR))
stamp_of: Callable[[Status], Stamp] = native.STAMP.unpack_from
_ONE_STATUS = struct.Struct(f"{native.STATUS.size}s")

SECOND_NS = 1_000_000_000
_CLOCK_REALTIME_COARSE = 5
_TICK_NS = round(time.clock_getres(_CLOCK_REALTIME_COARSE) * SECOND_NS)
# A write is stamped when it begins, and a file server's clock is not quite ours.
_YOUTH_NS = 50_000_000
# FAT rounds down to even seconds.
_WHOLE_SECOND_YOUTH_NS = 2 * SECOND_NS + _YOUTH_NS


def stamp_all(paths: Sequence[str]) -> list[Stamp]:
    return list(native.STAMP.iter_unpack(native.lstat_many(paths)))


def status_all(paths: Sequence[str]) -> list[Status]:
    return list(map(itemgetter(0), _ONE_STATUS.iter_unpack(native.lstat_many(paths))))


def stamp_of_status(status: os.stat_result) -> Stamp:
    mtime = native.in_64_bits(status.st_mtime_ns)
    return 0, status.st_mode, status.st_dev, status.st_ino, status.st_size, mtime, status.st_ctime_ns


def stamp_of_state(state: State) -> Stamp:
    return 0, state.mode, state.device, state.inode, state.size, native.in_64_bits(state.mtime_ns), state.ctime_ns


def is_young(stamp: Stamp, now_ns: int) -> bool:
    """Could the file still change and keep this stamp?"""
    youth = _YOUTH_NS if stamp[CTIME] % SECOND_NS else _WHOLE_SECOND_YOUTH_NS
    return stamp[CTIME] + youth >= now_ns


def may_have_changed_since(stamp: Stamp, time_ns: int) -> bool:
    """Could the file have changed after this time?

    The kernel's coarse clock must have passed it, as at a run's start.
    """
    return stamp[CTIME] + (0 if stamp[CTIME] % SECOND_NS else _WHOLE_SECOND_YOUTH_NS) > time_ns


def file_clock_ns() -> int:
    """The time on the clock that dates files. No file that changes from now on gets an earlier time than this."""
    return time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)


def await_next_tick(stamp: Stamp) -> bool:
    """Wait until any new write would change this stamp. False if that is more than a moment away."""
    if not is_young(stamp, time.time_ns()):
        return True
    if stamp[CTIME] % SECOND_NS == 0 or stamp[CTIME] > time.time_ns():
        return False
    while file_clock_ns() <= stamp[CTIME]:
        time.sleep(_TICK_NS / SECOND_NS / 8)
    return True
