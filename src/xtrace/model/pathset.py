"""What a command depended on and what it left behind, without any content."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple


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
