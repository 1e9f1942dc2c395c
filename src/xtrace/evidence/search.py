"""The entry point of this package: all detectors, set up for one run."""

from collections.abc import Iterator

from xtrace.evidence.detectors.file_times import FileTimeDetector
from xtrace.evidence.detectors.identity import IdentityDetector
from xtrace.evidence.detectors.paths import PathDetector
from xtrace.evidence.detectors.times import TimeDetector
from xtrace.evidence.match import Match
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_clock import RunClock
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.sources import Sources
from xtrace.record.run import Run


class ResultSearch:
    """Searches what a run wrote or printed for the circumstances of that run."""

    def __init__(self, run: Run) -> None:
        index = RunIndex(run)
        sources, clock = Sources(index), RunClock.of(index)
        self._detectors = (
            PathDetector(index, sources),
            FileTimeDetector(index, sources, clock),
            TimeDetector(index, sources, clock),
            IdentityDetector(index, sources),
        )

    def matches(self, piece: Piece, writer: int | None = None) -> Iterator[Match]:
        """The circumstances found in one piece of a file. `writer` is the process that wrote it, if that is known."""
        for detector in self._detectors:
            yield from detector.look(piece, writer)
