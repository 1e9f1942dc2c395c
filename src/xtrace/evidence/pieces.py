"""A file as the pieces that can be searched: itself, or what it holds once it is unpacked."""

import os
from collections.abc import Iterator
from stat import S_ISLNK, S_ISREG
from typing import NamedTuple

from xtrace.evidence.members import DAMAGE, Container, MemberHeader, container_of

DEPTH_LIMIT = 8
PIECE_LIMIT = 256 << 20
TOTAL_LIMIT = 1 << 30
MEMBER_LIMIT = 200_000


class Piece(NamedTuple):
    """Bytes to search: a file, an archive's member, or the text in a member's header."""

    names: tuple[str, ...]
    """The members that lead to it."""
    data: bytes
    header: MemberHeader | None = None
    """For a member's header, whose `data` is its name and any other text."""

    @property
    def name(self) -> str:
        return self.names[-1] if self.names else ""

    @property
    def member(self) -> str:
        return " > ".join(self.names)


class Unpacking:
    """Iterates over the pieces of one file. Afterwards `gap` says what was left out, if anything."""

    def __init__(self, path: str, limit: int | None = None) -> None:
        limit = TOTAL_LIMIT if limit is None else limit
        self._path, self._piece_limit = path, min(limit, PIECE_LIMIT)
        self._room, self._members = limit, 0
        self.gap = ""

    def __iter__(self) -> Iterator[Piece]:
        try:
            data = _read(self._path, self._piece_limit)
        except OSError as error:
            self.gap = f"it cannot be read: {error.strerror}"
        else:
            yield from self._unpack((), data, 0)

    def _unpack(self, names: tuple[str, ...], data: bytes, depth: int) -> Iterator[Piece]:
        if len(data) > self._piece_limit:
            self.gap = f"only the first {self._piece_limit >> 20} MiB of {names[-1] if names else 'it'} were searched"
        container = container_of(data)
        if not container or container.is_plain:
            yield Piece(names, data)
        if container and depth == DEPTH_LIMIT:
            self.gap = f"it has more than {DEPTH_LIMIT} levels of archives"
        elif container:
            try:
                yield from self._unpack_members(names, data, depth, container)
            except DAMAGE as error:
                self.gap = self.gap or f"{names[-1] if names else 'it'} cannot be unpacked: {error}"
                if not container.is_plain:
                    yield Piece(names, data)

    def _unpack_members(self, names: tuple[str, ...], data: bytes, depth: int, container: Container) -> Iterator[Piece]:
        for name, read, header in container.members(data):
            self._members += 1
            if self._room <= 0 or self._members > MEMBER_LIMIT:
                self.gap = f"it unpacks to more than {TOTAL_LIMIT >> 30} GiB or {MEMBER_LIMIT:,} members"
                return
            inner = (*names, name) if name else names
            if header:
                yield Piece(inner, os.fsencode(f"{name}\n{header.text}"), header)
            content = read(self._piece_limit + 1)
            self._room -= len(content)
            yield from self._unpack(inner, content, depth + 1)


def _read(path: str, limit: int) -> bytes:
    """A file's content, up to one byte past the limit. A link's content is its target."""
    status = os.lstat(path)
    if S_ISLNK(status.st_mode):
        return os.fsencode(os.readlink(path))
    if not S_ISREG(status.st_mode):
        return b""
    with open(path, "rb") as file:
        return file.read(min(status.st_size, limit + 1))
