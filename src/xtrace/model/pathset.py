"""What a command depended on and what it left behind, without any content."""

import io
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from xtrace.model.errors import XtraceError


class Kind(StrEnum):
    READ = "read"
    PROBE = "probe"
    MISS = "miss"
    ENUMERATE = "enumerate"
    SYMLINK = "symlink"


class Entry(NamedTuple):
    """One thing that the command learned about the state before it ran. The path is rooted and crosses no link."""

    path: str
    kind: Kind
    stamped: bool = False
    """The command may depend on the size and mtime of this regular file."""


class OutputKind(StrEnum):
    FILE = "file"
    DIRECTORY = "directory"
    SYMLINK = "symlink"
    DELETED = "deleted"


class Output(NamedTuple):
    path: str
    kind: OutputKind = OutputKind.FILE


@dataclass(frozen=True)
class Pathset:
    """Both parts are sorted, so equal runs give equal pathsets."""

    entries: tuple[Entry, ...] = ()
    outputs: tuple[Output, ...] = ()
    located: bool = False
    """The command may depend on where the roots really are."""

    def to_json(self) -> str:
        """As --pathset writes it."""
        from xtrace.model.pathset_json import write_pathset

        write_pathset(self, file := io.BytesIO())
        return file.getvalue().decode()

    @staticmethod
    def from_json(text: str | bytes) -> "Pathset":
        from xtrace.model.pathset_json import read_pathset

        if not isinstance(text, str | bytes):
            raise XtraceError(f"from_json takes the text of a pathset, not {type(text).__name__}")
        return read_pathset(io.BytesIO(text.encode(errors="surrogatepass") if isinstance(text, str) else text))
