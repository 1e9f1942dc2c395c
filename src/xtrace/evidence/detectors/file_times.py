"""Modification times in the headers of archives."""

import os
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cached_property

from xtrace.evidence.match import Circumstance, Match
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_clock import DAY, RunClock
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.sources import Sources

_ZONE_STEP, _WIDEST_OFFSET = 900, 14 * 3600
# A zip rounds to two seconds, and files are dated by a clock that lags a little.
_SLACK = 2


def is_dated_by_writing(mtime_ns: int, ctime_ns: int) -> bool:
    """Did the file get its mtime by being written, as in a checkout? One that was set lies far from the ctime."""
    return abs(ctime_ns - mtime_ns) < DAY * 10**9


class FileTimeDetector:
    """Finds archive members that are dated by the run or by the checkout."""

    def __init__(self, index: RunIndex, sources: Sources, clock: RunClock) -> None:
        self._index, self._sources, self._clock = index, sources, clock

    def look(self, piece: Piece, writer: int | None) -> Iterator[Match]:
        if not (header := piece.header):
            return
        instant = header.mtime
        if instant is None and header.local_time is not None:
            instant = self._instant_of(header.local_time, piece.name)
        if instant is None:
            return
        is_local = header.local_time is not None and self._is_local(header.local_time - instant, writer)
        if is_local and not self._sources.hold_header(piece):
            yield Match(Circumstance.ZONE, "local times, as zip files do")
        if self._is_incidental(instant) and not self._sources.hold_header(piece):
            time = f"{datetime.fromtimestamp(instant, UTC):%F %T} UTC"
            circumstance = Circumstance.RUN_TIME if self._is_of_run(instant) else Circumstance.FILE_TIME
            what = f"a file's modification time, {time}, in its {header.format} header"
            yield Match(circumstance, what, header_format=header.format)

    def _instant_of(self, local_time: int, member: str) -> int | None:
        """The moment that a time with no zone stands for: that of the member's file, or of the run."""
        for status in self._files.get(os.path.basename(member.rstrip("/")), ()):
            offset = local_time - int(status.st_mtime)
            if abs(offset) <= _WIDEST_OFFSET + _SLACK and (offset + _SLACK) % _ZONE_STEP <= 2 * _SLACK:
                return int(status.st_mtime)
        return next(filter(self._is_of_run, (local_time - offset for offset in self._clock.offsets)), None)

    def _is_local(self, offset: int, writer: int | None) -> bool:
        return abs(offset) > _SLACK or any(writer in processes for processes in self._clock.zones.values())

    def _is_of_run(self, instant: int) -> bool:
        return self._clock.first - _SLACK <= instant <= self._clock.last + _SLACK

    def _is_incidental(self, instant: int) -> bool:
        return instant != self._clock.source_date and (self._is_of_run(instant) or instant in self._checkout_times)

    @cached_property
    def _files(self) -> dict[str, list[os.stat_result]]:
        """The files and folders outside the system that the command used, by their base names."""
        index = self._index
        files = defaultdict(list)
        for path in (*index.run.before, *(output.path for output in index.run.pathset.outputs)):
            if not index.places.system_folder(path) and os.path.lexists(place := index.on_disk(path)):
                files[os.path.basename(path)].append(os.lstat(place))
        return files

    @cached_property
    def _checkout_times(self) -> set[int]:
        """The seconds at which the run's files were written. Old states count too, since gzip removes its input."""
        now = [(status.st_mtime_ns, status.st_ctime_ns) for statuses in self._files.values() for status in statuses]
        before = [(state.mtime_ns, state.ctime_ns) for state in self._index.run.before.values() if state.ctime_ns]
        return {mtime_ns // 10**9 for mtime_ns, ctime_ns in now + before if is_dated_by_writing(mtime_ns, ctime_ns)}
