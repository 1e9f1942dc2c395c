"""File states, packed: a run may have a million, and most are never looked at again."""

import os
import struct
from collections.abc import Iterator, Mapping
from stat import S_ISLNK
from typing import Any

from xtrace.trace.events import State

_FIXED = struct.Struct("<IQQIqqIqI")
_SECOND = 10**9


def read_state(path: str) -> State | None:
    try:
        s = os.lstat(path)
        link = os.readlink(path) if S_ISLNK(s.st_mode) else ""
    except OSError:
        return None
    fields = s.st_mode, s.st_dev, s.st_ino, s.st_nlink, s.st_size, s.st_mtime_ns, s.st_ctime_ns, link
    return tuple.__new__(State, fields)  # Twice as fast as the constructor.


def pack(state: State) -> bytes:
    mode, device, inode, links, size, mtime_ns, ctime_ns, link = state
    # Nanoseconds alone would not hold a time after the year 2262.
    fixed = _FIXED.pack(mode, device, inode, links, size, *divmod(mtime_ns, _SECOND), *divmod(ctime_ns, _SECOND))
    return fixed + os.fsencode(link) if link else fixed


def unpack(packed: bytes) -> State:
    mode, device, inode, links, size, mtime, mtime_part, ctime, ctime_part = _FIXED.unpack_from(packed)
    link = os.fsdecode(packed[_FIXED.size :]) if len(packed) > _FIXED.size else ""
    mtime_ns, ctime_ns = mtime * _SECOND + mtime_part, ctime * _SECOND + ctime_part
    return tuple.__new__(State, (mode, device, inode, links, size, mtime_ns, ctime_ns, link))


def mode_of(packed: bytes) -> int:
    return int.from_bytes(packed[:4], "little")


class States(Mapping[str, State]):
    def __init__(self, packed: dict[str, bytes]) -> None:
        self._packed = packed

    def __getitem__(self, path: str) -> State:
        return unpack(self._packed[path])

    def get(self, path: str, default: Any = None) -> Any:
        """Without the cost of an exception for each miss."""
        packed = self._packed.get(path)
        return unpack(packed) if packed else default

    def __contains__(self, path: object) -> bool:
        return path in self._packed

    def __iter__(self) -> Iterator[str]:
        return iter(self._packed)

    def __len__(self) -> int:
        return len(self._packed)
