"""File states, packed: a run may have a million, and most are never looked at again."""

import os
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from stat import S_ISLNK
from typing import Any

from xtrace.trace.events import State
from xtrace.trace.native import STATUS, in_64_bits

_IDENTITY = struct.Struct("<QQ")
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
    """A STATUS, and then the content of a link."""
    mode, device, inode, links, size, mtime_ns, ctime_ns, link = state
    times, seconds = (in_64_bits(mtime_ns), in_64_bits(ctime_ns)), (mtime_ns // _SECOND, ctime_ns // _SECOND)
    fixed = STATUS.pack(0, mode, device, inode, size, *times, links, *seconds)
    return fixed + os.fsencode(link) if link else fixed


def unpack(packed: bytes) -> State:
    _, mode, device, inode, size, mtime_ns, ctime_ns, links, mtime_s, ctime_s = STATUS.unpack_from(packed)
    link = os.fsdecode(packed[STATUS.size :]) if len(packed) > STATUS.size else ""
    times = _whole_time(mtime_s, mtime_ns), _whole_time(ctime_s, ctime_ns)
    return tuple.__new__(State, (mode, device, inode, links, size, *times, link))


def _whole_time(seconds: int, cut_ns: int) -> int:
    return seconds * _SECOND + (cut_ns - seconds * _SECOND) % (1 << 64)


def mode_of(packed: bytes) -> int:
    return int.from_bytes(packed[4:8], "little")


class States(Mapping[str, State]):
    """File states by rooted path, which are unpacked when asked for."""

    def __init__(self, packed: dict[str, bytes], absent: Sequence[str] = ()) -> None:
        self.packed = packed
        self.absent = absent
        """Some of the paths without a state: those where the kernel said that there is no such file."""

    @classmethod
    def of(cls, states: Mapping[str, State]) -> "States":
        return states if isinstance(states, cls) else cls({path: pack(state) for path, state in states.items()})

    def has_file(self, device: int, inode: int) -> bool:
        identity = _IDENTITY.pack(device, inode)
        return identity in map(itemgetter(slice(8, 8 + _IDENTITY.size)), self.packed.values())

    def modes(self, paths: Iterable[str]) -> list[int]:
        """0 for a path that has no state."""
        return [mode_of(packed) if packed else 0 for packed in map(self.packed.get, paths)]

    def __getitem__(self, path: str) -> State:
        return unpack(self.packed[path])

    def get(self, path: str, default: Any = None) -> Any:
        """A path's state, without the cost of an exception for each miss."""
        packed = self.packed.get(path)
        return unpack(packed) if packed else default

    def __contains__(self, path: object) -> bool:
        return path in self.packed

    def __iter__(self) -> Iterator[str]:
        return iter(self.packed)

    def __len__(self) -> int:
        return len(self.packed)
