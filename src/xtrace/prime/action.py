"""A speculative action: a recorded step, and where the content of each of its inputs comes from."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from xtrace.model import pathset
from xtrace.model.digest import Blob

STDOUT = "-"
"""Among an action's outputs: what it printed, which the build redirected to a file."""


class OverlayKind(StrEnum):
    """The kinds of origin, in order of preference."""

    SOURCE = "SOURCE"
    ACTION = "ACTION"
    ARTIFACT = "ARTIFACT"


class Overlay(NamedTuple):
    """Where the content of an input that the build makes can be had before the build has made it."""

    kind: OverlayKind
    element: str
    path: str
    """Rooted: the source file, the other action's output, or the artifact."""
    action: str = ""
    """The other action's id."""
    last: Blob | None = None
    """An artifact's last content, for when it is not there."""


class BuiltPath(NamedTuple):
    """The mode of a path that the build makes, and its text if it is a link."""

    mode: int
    link: str = ""


class RecordedCommand(NamedTuple):
    """A step's command, with the roots in its texts replaced by their names."""

    argv: Sequence[str]
    program: str
    cwd: str
    umask: int
    environment: str
    """Encrypted."""
    streams: Sequence[str]


class SpeculativeAction(NamedTuple):
    """A recorded step, with all that is needed to run it ahead of the next build."""

    id: str
    element: str
    command: RecordedCommand
    duration_ns: int
    entries: Sequence[pathset.Entry]
    outputs: Sequence[str]
    temporary_folders: Sequence[str]
    built_paths: Mapping[str, BuiltPath]
    overlays: Mapping[str, Overlay]
    """The origins of the inputs that the build makes. Any other input is read in place."""
    is_toolchain: bool = False
    """It ran only compilers, linkers and archivers, whose behaviour is known."""

    @property
    def sources(self) -> list[str]:
        """The files under the roots that it reads in place."""
        outputs = set(self.outputs)
        read = (path for path, kind, _ in self.entries if kind is pathset.Kind.READ)
        return [path for path in read if path[0] == "$" and path not in self.built_paths and path not in outputs]

    @property
    def needs(self) -> set[str]:
        return {overlay.action for overlay in self.overlays.values() if overlay.kind == OverlayKind.ACTION}
