"""What the command was given. Text that an output merely copies from there is no circumstance of the run."""

import os
import re
from collections.abc import Iterator
from functools import cached_property

from xtrace.evidence.members import MemberHeader
from xtrace.evidence.pieces import Piece, Unpacking
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.words import WORD_BYTES, has_word

KEPT_LIMIT = 256 << 20
# These are where a command learns the facts, or what it needs merely to start.
_NO_SOURCE = re.compile(r"/(etc|proc|sys|dev|run)/|.*/(zoneinfo|locale|gconv)/|.*\.so(\.\d+)*$|.*/bin/ldd$")


class Sources:
    """The command line and the input files of a run. Files are read only when a detector asks about some text."""

    def __init__(self, index: RunIndex) -> None:
        self._index = index
        self._kept: dict[str, list[Piece]] = {}
        self._room = KEPT_LIMIT
        self._answers: dict[tuple[bytes, bool, frozenset[int]], bool] = {}

    def hold(self, text: bytes, *, system_too: bool = False, joining: frozenset[int] = WORD_BYTES) -> bool:
        """Is it in the command line, or in the name or content of an input, with no `joining` byte beside it?"""
        request = (text, system_too, joining)
        if request not in self._answers:
            self._answers[request] = any(has_word(piece.data, text, joining) for piece in self._pieces(system_too))
        return self._answers[request]

    def hold_header(self, piece: Piece) -> bool:
        """Is this member's header the same as in an archive that the command read?"""
        return (piece.name, piece.header) in self._headers

    @cached_property
    def _headers(self) -> set[tuple[str, MemberHeader]]:
        return {(piece.name, piece.header) for piece in self._pieces(system_too=True) if piece.header}

    def _pieces(self, system_too: bool) -> Iterator[Piece]:
        yield Piece((), self._names)
        for path in self._own + self._system if system_too else self._own:
            yield from self._kept[path] if path in self._kept else self._unpack(path)

    def _unpack(self, path: str) -> Iterator[Piece]:
        pieces: list[Piece] = []
        size = 0
        for piece in Unpacking(self._index.on_disk(path)):
            size += len(piece.data)
            if size <= self._room:
                pieces.append(piece)
            yield piece
        if size <= self._room:
            self._kept[path], self._room = pieces, self._room - size

    @cached_property
    def _names(self) -> bytes:
        index = self._index
        names = [path for path in index.by_path if path.startswith("${") and path in index.run.before]
        text = "\0".join([*index.action.argv, *(name.partition("}")[2] for name in names)])
        for _, folder in index.roots.deepest_first:
            text = text.replace(folder, "")
        return os.fsencode(text)

    @cached_property
    def _files(self) -> list[str]:
        """The inputs to search. A file that the command went on to change can no longer show what it was given."""
        index = self._index
        changed = {output.path for output in index.run.pathset.outputs}
        programs = {index.roots.rooted(process.executable) for process in index.run.processes}
        installed = {path for path in programs if index.places.system_folder(path)}
        files = (path for path in index.files_read if path not in changed and path not in installed)
        return [path for path in files if path.startswith("${") or not _NO_SOURCE.match(path)]

    @cached_property
    def _own(self) -> list[str]:
        return [path for path in self._files if not self._index.places.system_folder(path)]

    @cached_property
    def _system(self) -> list[str]:
        return [path for path in self._files if self._index.places.system_folder(path)]
