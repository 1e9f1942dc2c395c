"""Searching a run's result for what the run obtained: the time, random bytes, and the mtimes of files.

A find changes the run. The time or drawn bytes become an obstacle, an input's mtime stamps that input, and today's
month or year limits how long the result is served. What the search cannot settle is left to a second run.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from xtrace.evidence.detectors.drawn_bytes import DrawnBytesDetector
from xtrace.evidence.detectors.instants import InstantDetector
from xtrace.evidence.detectors.times import TimeDetector
from xtrace.evidence.pieces import Piece, Unpacking
from xtrace.evidence.run_clock import RunClock
from xtrace.evidence.run_index import WRITES, RunIndex
from xtrace.evidence.sources import Sources
from xtrace.evidence.variables import narrow_variables
from xtrace.model.months import months_at
from xtrace.model.pathset import Output, OutputKind
from xtrace.model.reasons import Reason
from xtrace.record.run import Obstacle, Run, Source
from xtrace.trace.spool import read_frames

SEARCH_LIMIT = 32 << 20
"""Past this many bytes of a result, only today's date is looked for."""
_HEAD_SIZE = 512
_CHUNK_SIZE, _OVERLAP = 1 << 20, 64
_SECOND = 10**9
_SECONDS_SEARCHED = 16
_CLOCKS = (Source.CLOCK, Source.DATE)


def search_result(run: Run) -> None:
    """Search a run's result for what it obtained, and update the run with each find.

    Call it while the outputs are as the run left them. A second call does nothing.
    """
    narrow_variables(run)
    obtained = run.obtained
    if obtained.is_searched or run.returncode:
        return
    obtained.is_searched = True
    if obtained.amounts or obtained.saw_own_times or obtained.timed_inputs:
        _Search(run).search()
    if obtained.has_waived_clock and not obtained.amounts.get(Source.CLOCK):
        _search_file_headers(run)


def _output_files(run: Run) -> Iterator[tuple[str, str]]:
    """The rooted path of each output that has content, and where it lies."""
    locate = run.context.locate or str
    for path, kind in _kept_outputs(run):
        if kind in (OutputKind.FILE, OutputKind.SYMLINK):
            yield path, locate(run.context.roots.absolute(path))


def _kept_outputs(run: Run) -> list[Output]:
    caches = tuple(f"{folder}/" for folder in run.tool_caches)
    return [output for output in run.pathset.outputs if not f"{output.path}/".startswith(caches)]


def _seconds_of(run: Run) -> range:
    """The clock that dates files lags a little."""
    return range((run.started_ns - _SECOND // 50) // _SECOND, run.ended_ns // _SECOND + 1)


def _search_file_headers(run: Run) -> None:
    """Search the start of each output for the time, since for formats such as COFF the toolchain dates its output."""
    stamps = [text for s in _seconds_of(run) for text in (s.to_bytes(4, "little"), s.to_bytes(4, "big"), b"%d" % s)]
    for path, place in _output_files(run):
        with suppress(OSError), open(os.open(place, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", 0) as file:
            if any(map(file.read(_HEAD_SIZE).__contains__, stamps)):
                _leave_to_a_second_run(run, f"the header of {path}")


def _leave_to_a_second_run(run: Run, place: str) -> None:
    """Require a second run, since the time may be there by chance.

    If so, one in another second gives the same result.
    """
    run.obtained.amounts.setdefault(Source.CLOCK, 1)
    run.obtained.doubt = run.obtained.doubt or f"{place} may hold the time of the run"


class _Search:
    def __init__(self, run: Run) -> None:
        self._run, self._obtained = run, run.obtained
        index = RunIndex(run)
        self._sources, clock = Sources(index), RunClock.of(index)
        self._obtained.zone_offset = max(clock.offsets, key=abs)
        self._has_time = self._obtained.saw_own_times or any(map(self._obtained.amounts.get, _CLOCKS))
        self._times = TimeDetector(index, self._sources, clock)
        self._draws = DrawnBytesDetector(self._obtained.draws)
        seconds = _seconds_of(run)
        if len(seconds) > _SECONDS_SEARCHED:  # A long run is likeliest to note its start or its end.
            moments = [*seconds[: _SECONDS_SEARCHED // 2], *seconds[-_SECONDS_SEARCHED // 2 :]]
        else:
            moments = list(seconds)
        self._run_seconds = InstantDetector([second * _SECOND for second in moments], clock.offsets)
        self._mtimes = {path: run.before[path].mtime_ns for path in self._obtained.timed_inputs if path in run.before}
        self._input_times = InstantDetector(set(self._mtimes.values()), clock.offsets)
        self._years = {year for ns in self._mtimes.values() for year, _ in months_at(ns)}
        self._seconds_found: set[int] = set()
        self._room = SEARCH_LIMIT
        self._is_partial = False

    def search(self) -> None:
        run = self._run
        names = os.fsencode("\n".join(output.path for output in _kept_outputs(run)))
        self._look("the name of an output", Piece((), names))
        for number, name in ((1, "stdout"), (2, "stderr")) if run.output else ():
            assert run.output
            printed = bytearray()
            for data in (data for written_to, data in read_frames(run.output) if written_to == number):
                printed += data
                if len(printed) > SEARCH_LIMIT // 2:
                    self._skim(name, bytes(printed))
                    del printed[:-_OVERLAP]
            self._look(name, Piece((), bytes(printed)))
        for path, place in _output_files(run):
            with suppress(OSError):  # Storing will find that the output has changed.
                self._search_file(path, place)
        if self._is_partial and self._obtained.amounts:
            self._obtained.doubt = self._obtained.doubt or "its result is too large to be searched whole"
        self._stamp_inputs()

    def _search_file(self, path: str, place: str) -> None:
        if os.lstat(place).st_size <= self._room or os.path.islink(place):
            for piece in (pieces := Unpacking(place, self._room)):
                self._look(path, piece)
            self._is_partial |= bool(pieces.gap)
            return
        self._is_partial = True
        with open(place, "rb", buffering=0) as file:
            for piece in Unpacking(place, _CHUNK_SIZE):
                self._look(path, piece)
            tail = b""
            for chunk in iter(partial(file.read, _CHUNK_SIZE), b"") if self._has_time else ():
                self._skim(path, tail + chunk[:_OVERLAP])
                self._skim(path, chunk)
                tail = chunk[-_OVERLAP:]

    def _skim(self, place: str, data: bytes) -> None:
        """Search data past the limit for the date alone, since two runs on one day would agree on that."""
        self._is_partial = True
        if self._has_time and self._times.has_year(data):
            self._look_for_dates(place, Piece((), data))

    def _look(self, place: str, piece: Piece) -> None:
        self._room = max(0, self._room - len(piece.data))
        if not piece.data:
            return
        if self._draws.is_in(piece.data):
            self._obstruct(Reason.RANDOM, f"{place} holds random bytes that the command drew")
        if self._has_time and not self._obtained.shown_time:
            self._look_for_dates(place, piece)
            if next(self._run_seconds.as_numbers(piece), None) is not None:
                self._judge_number(place, piece)
        if self._mtimes:
            self._seconds_found.update(self._input_times.as_numbers(piece), self._input_times.as_dates(piece))
            self._obtained.years_shown.update(year for year in self._years if b"%d" % year in piece.data)

    def _judge_number(self, place: str, piece: Piece) -> None:
        """A number that is a second of the run may be there by chance, or be the mtime of a very new input."""
        if not piece.header:
            _leave_to_a_second_run(self._run, place)
        elif self._is_time_of_an_input(piece):
            if self._obtained.amounts:
                _leave_to_a_second_run(self._run, place)
        elif not self._sources.hold_header(piece):
            self._show_time(f"{place} holds the time of the run in a {piece.header.format} header")

    def _is_time_of_an_input(self, piece: Piece) -> bool:
        name = f"/{os.path.basename(piece.name.rstrip('/.'))}"
        if any(op in WRITES and path.endswith(name) for _, op, path in self._run.accesses):
            return False
        states = (state for path, state in self._run.before.items() if name == "/" or path.endswith(name))
        recent = [state.mtime_ns for state in states if state.mtime_ns > self._run.started_ns - 3 * _SECOND]
        return next(InstantDetector(recent, ()).as_numbers(piece), None) is not None

    def _look_for_dates(self, place: str, piece: Piece) -> None:
        if text := self._times.time_in(piece.data):
            self._show_time(f"{place} holds the time of the run, {text.decode()!r}")
        else:
            self._obtained.limit_validity(self._times.current_until(piece.data))

    def _show_time(self, detail: str) -> None:
        if not self._obtained.shown_time:
            self._obtained.amounts.setdefault(Source.CLOCK, 1)
            self._obtained.shown_time = self._obstruct(Reason.CLOCK, f"{detail}; --trust would serve it all the same")

    def _obstruct(self, reason: Reason, detail: str) -> Obstacle:
        sources = self._obtained.sources
        process = (
            sources.get(Source.RANDOM)
            if reason == Reason.RANDOM
            else sources.get(Source.DATE, sources.get(Source.CLOCK))
        )
        if (obstacle := Obstacle(reason, detail, process)) not in self._run.obstacles:
            self._run.obstacles = [*self._run.obstacles, obstacle]
        return obstacle

    def _stamp_inputs(self) -> None:
        found = {path for path, ns in self._mtimes.items() if self._is_partial or ns // _SECOND in self._seconds_found}
        if found:
            entries = [e._replace(stamped=True) if e.path in found else e for e in self._run.pathset.entries]
            self._run.pathset = replace(self._run.pathset, entries=tuple(entries))
            self._run.ordered -= found
