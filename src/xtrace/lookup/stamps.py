"""Stamps: what lstat says of a path, and when that can stand for the file's content."""

import errno
import os
import time
from collections.abc import Sequence
from typing import TypeAlias

from xtrace.trace import native
from xtrace.trace.events import State

Stamp: TypeAlias = tuple[int, ...]
"""A plain tuple, since a lookup makes hundreds. The names below index it."""
ERROR, MODE, DEVICE, INODE, SIZE, MTIME, CTIME = range(7)
ABSENT: Stamp = (errno.ENOENT, 0, 0, 0, 0, 0, 0)
NOT_A_FOLDER: Stamp = (errno.ENOTDIR, 0, 0, 0, 0, 0, 0)

SECOND_NS = 1_000_000_000
_CLOCK_REALTIME_COARSE = 5
_TICK_NS = round(time.clock_getres(_CLOCK_REALTIME_COARSE) * SECOND_NS)
# A write is stamped when it begins, and a file server's clock is not quite ours.
_YOUTH_NS = 50_000_000
# FAT rounds down to even seconds.
_WHOLE_SECOND_YOUTH_NS = 2 * SECOND_NS + _YOUTH_NS


def stamp_all(paths: Sequence[str]) -> list[Stamp]:
    if not paths:
        return []
    return list(native.STAMP.iter_unpack(native.lstat_many(os.fsencode("\0".join(paths) + "\0"), len(paths))))


def stamp_of_status(status: os.stat_result) -> Stamp:
    mtime = _in_64_bits(status.st_mtime_ns)
    return 0, status.st_mode, status.st_dev, status.st_ino, status.st_size, mtime, status.st_ctime_ns


def stamp_of_state(state: State) -> Stamp:
    return 0, state.mode, state.device, state.inode, state.size, _in_64_bits(state.mtime_ns), state.ctime_ns


def _in_64_bits(time_ns: int) -> int:
    """As `lstat_many` gives a time after the year 2262."""
    return (time_ns + (1 << 63)) % (1 << 64) - (1 << 63)


def is_young(stamp: Stamp, now_ns: int) -> bool:
    """Could the file still change and keep this stamp?"""
    youth = _YOUTH_NS if stamp[CTIME] % SECOND_NS else _WHOLE_SECOND_YOUTH_NS
    return stamp[CTIME] + youth >= now_ns


def may_have_changed_since(stamp: Stamp, time_ns: int) -> bool:
    """For a time that the kernel's coarse clock had passed, as it has the start of a run."""
    return stamp[CTIME] + (0 if stamp[CTIME] % SECOND_NS else _WHOLE_SECOND_YOUTH_NS) > time_ns


def await_next_tick(stamp: Stamp) -> bool:
    """Wait until any new write would change this stamp. False if that is more than a moment away."""
    if not is_young(stamp, time.time_ns()):
        return True
    if stamp[CTIME] % SECOND_NS == 0 or stamp[CTIME] > time.time_ns():
        return False
    while time.clock_gettime_ns(_CLOCK_REALTIME_COARSE) <= stamp[CTIME]:
        time.sleep(_TICK_NS / SECOND_NS / 8)
    return True
