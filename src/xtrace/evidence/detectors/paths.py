"""The paths of the checkout and the home folder in an output."""

import os
from collections.abc import Iterator

from xtrace.evidence.match import Circumstance, Match
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.sources import Sources
from xtrace.evidence.words import WORD_BYTES, occurrences, surroundings

_NAME_BYTES = WORD_BYTES | frozenset(b"-+")
# A path as short as /src or /home/a may be the end of another, or be meant for another machine.
_DISTINCTIVE_LENGTH = 12


class PathDetector:
    """Finds the path of a root, of the working directory or of the home folder."""

    def __init__(self, index: RunIndex, sources: Sources) -> None:
        self._index, self._sources = index, sources
        self._folders = [(f"the path of {label}", folder) for label, folder in index.roots.deepest_first]
        if (logical := self._logical_cwd()) and logical != index.context.cwd:
            self._folders.append(("the path of the working directory", logical))
        if index.places.home:
            self._folders.append(("the path of the home folder", index.places.home))

    def look(self, piece: Piece, writer: int | None) -> Iterator[Match]:
        for what, folder in self._folders:
            if self._is_in(piece, os.fsencode(folder)):
                yield Match(Circumstance.PATH, f"{what}, {folder}", folder)
                return

    def _logical_cwd(self) -> str:
        """The working directory as $PWD spells it, which compilers prefer and which may lead through a link."""
        named = self._index.action.env.get("PWD", "")
        return named if named.startswith("/") and os.path.realpath(named) == self._index.context.cwd else ""

    def _is_in(self, piece: Piece, folder: bytes) -> bool:
        data, is_short = piece.data, len(folder) < _DISTINCTIVE_LENGTH
        if piece.header and not is_short and data.startswith(folder[1:] + b"/"):
            return True  # Archivers drop the first slash.
        for start in occurrences(data, folder):
            end = start + len(folder)
            if end < len(data) and data[end] in _NAME_BYTES:
                continue
            if not is_short:
                return True
            before, after = surroundings(data, start, end, 24)
            is_tail = before and before[-1] in _NAME_BYTES | frozenset(b"./})") and before[-2:-1] != b"-"
            if not is_tail and not self._sources.hold(folder + after.split(b" ")[0].rstrip(b"\"'")):
                return True
        return False
