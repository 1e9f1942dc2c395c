"""The lstat of each path that a trace leads to, so that the trace can be recorded after the disk has changed."""

import os
from collections.abc import Sequence
from functools import cached_property
from itertools import count
from stat import S_ISDIR

from xtrace.model.roots import Roots
from xtrace.record.fs.states import mode_of, unpack
from xtrace.trace.events import Event, Op, State, Trace
from xtrace.trace.native import STATUS, lstat_along, lstat_many

_NEED_THE_DISK = frozenset({Op.SYMLINK, Op.LINK, Op.CHOWN, Op.SET_XATTR, Op.STEP})


class StatSnapshot:
    """The lstat results by real path. They are indexed only on first use, which is after the caller has gone on."""

    def __init__(self, statuses: bytes, paths: bytes, links: bytes) -> None:
        self._statuses, self._paths = statuses, paths
        texts = links.split(b"\0")[:-1]
        self._links = dict(zip(map(os.fsdecode, texts[::2]), texts[1::2], strict=True))

    def __contains__(self, path: str) -> bool:
        return path in self._offsets

    def __getitem__(self, path: str) -> State | None:
        status = self.lstat_many([path])
        return unpack(status + self._links.get(path, b"")) if mode_of(status) else None

    def lstat_many(self, paths: Sequence[str]) -> bytes:
        """One STATUS for each path. The disk answers for those that the snapshot lacks."""
        statuses, size = self._statuses, STATUS.size
        places = zip(paths, map(self._offsets.get, paths), strict=True)
        return b"".join([statuses[at : at + size] if at else lstat_many([path]) for path, at in places])

    @cached_property
    def _offsets(self) -> dict[str, int]:
        return dict(zip(os.fsdecode(self._paths).split("\0")[1:-1], count(STATUS.size, STATUS.size)))


def take_stat_snapshot(trace: Trace, roots: Roots) -> StatSnapshot | None:
    """The snapshot for a trace.

    None if recording will need more than lstat, or the trace is too large to hold twice.
    """
    if not isinstance(trace.changes, list) or any(_needs_disk(change, trace.started_ns) for change in trace.changes):
        return None
    if any(word.startswith("@") for process in trace.processes for word in process.argv):
        return None  # Build tools remove a response file at once.
    paths = [*roots.folders.values()]
    if isinstance(trace.events, list):
        paths += [text for event in trace.events for text in (event.path, event.text)]
    elif trace.undecoded_paths is None:
        return None
    for change in trace.changes:
        paths += [path for operand in (change.source, change.target) if operand for path in operand[:2]]
    taken = lstat_along(os.fsencode("\0".join([*paths, ""])) + (trace.undecoded_paths or b""))
    return StatSnapshot(*taken) if taken else None


def _needs_disk(change: Event, started_ns: int) -> bool:
    """Did the change alter where paths lead, or may it have given an output attributes?"""
    source, target = (operand.before if operand else None for operand in (change.source, change.target))
    if change.op in _NEED_THE_DISK or (target and target.link):
        return True
    return bool(source and (source.link or S_ISDIR(source.mode) or source.ctime_ns <= started_ns))
