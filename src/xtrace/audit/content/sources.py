"""What the command was given. Text that an output merely copies from there is no fact of the machine."""

import os
import re
from collections.abc import Iterator
from functools import cached_property

from xtrace.audit.content.members import Header
from xtrace.audit.content.pieces import Piece, Unpacking
from xtrace.audit.content.words import WORD_BYTES, whole_words
from xtrace.audit.evidence import Evidence

KEPT_LIMIT = 256 << 20
# These are where a command learns the facts, or what it needs merely to start.
_NO_SOURCE = re.compile(r"/(etc|proc|sys|dev|run)/|.*/(zoneinfo|locale|gconv)/|.*\.so(\.\d+)*$")


class Sources:
    """Files are read only once an output gives cause to ask."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence = evidence
        self._kept: dict[str, list[Piece]] = {}
        self._room = KEPT_LIMIT
        self._answers: dict[tuple[bytes, bool], bool] = {}

    def hold(self, text: bytes, *, system_too: bool = False) -> bool:
        """Does it stand, as whole words, in the command line, or in the name or content of an input?"""
        if (text, system_too) not in self._answers:
            texts = (piece.data for piece in self._pieces(system_too))
            self._answers[text, system_too] = any(True for data in texts for _ in whole_words(data, text, WORD_BYTES))
        return self._answers[text, system_too]

    @cached_property
    def headers(self) -> set[Header]:
        """Those of the archives that it read."""
        return {piece.header for piece in self._pieces(system_too=True) if piece.header}

    def _pieces(self, system_too: bool) -> Iterator[Piece]:
        yield Piece((), self._names)
        for path in self._own + self._system if system_too else self._own:
            if path not in self._kept:
                pieces = []
                for piece in Unpacking(self._evidence.on_disk(path)):
                    self._room -= len(piece.data)
                    pieces += [piece] if self._room > 0 else []
                    yield piece
                if self._room > 0:
                    self._kept[path] = pieces
            else:
                yield from self._kept[path]

    @cached_property
    def _names(self) -> bytes:
        evidence = self._evidence
        names = [path for path in evidence.by_path if path.startswith("${") and path in evidence.run.before]
        text = "\0".join([*evidence.action.argv, *(name.partition("}")[2] for name in names)])
        for _, folder in evidence.roots.deepest_first:
            text = text.replace(folder, "")
        return os.fsencode(text)

    @cached_property
    def _files(self) -> list[str]:
        """A file that the command went on to change can no longer show what it was given."""
        evidence = self._evidence
        changed = {output.path for output in evidence.run.pathset.outputs}
        programs = {evidence.roots.rooted(process.executable) for process in evidence.run.processes}
        installed = {path for path in programs if evidence.places.system_folder(path)}
        files = (path for path in evidence.files_read if path not in changed and path not in installed)
        return [path for path in files if path.startswith("${") or not _NO_SOURCE.match(path)]

    @cached_property
    def _own(self) -> list[str]:
        return [path for path in self._files if not self._evidence.places.system_folder(path)]

    @cached_property
    def _system(self) -> list[str]:
        return [path for path in self._files if self._evidence.places.system_folder(path)]
