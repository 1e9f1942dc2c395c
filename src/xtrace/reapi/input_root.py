"""From a pathset to the input root of a Remote Execution action. The root stands for `/`, toolchain and all."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from stat import S_ISDIR, S_ISLNK, S_ISREG, S_IXUSR
from typing import BinaryIO, NamedTuple, Protocol

from xtrace.model.digest import Opener
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_kernel_path
from xtrace.model.pathset import Kind, OutputKind, Pathset
from xtrace.model.roots import Roots
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.merkle import File, Folder, Node, Symlink, build_tree

_EMPTY = CasDigest.of(b"")


class FileSource(Protocol):
    """The files of an input root, by absolute path. Its methods raise OSError or XtraceError."""

    def mode(self, path: str) -> int:
        """A path's mode, as lstat gives it."""

    def link_text(self, path: str) -> str: ...

    def members(self, folder: str) -> Iterable[str]:
        """The names in a folder."""

    def digest(self, path: str) -> CasDigest: ...

    def open(self, path: str) -> BinaryIO: ...


class InputRoot(NamedTuple):
    """The Merkle tree of the files that an action is given."""

    digest: CasDigest
    blobs: dict[CasDigest, Opener]
    """Of every file and folder in it."""


def build_input_root(
    pathset: Pathset, roots: Roots, cwd: str, source: FileSource, added: Mapping[str, Node] | None = None
) -> InputRoot:
    """The input root for a pathset.

    `added` is further nodes by absolute path, whose content is for the caller to supply.
    """
    nodes: dict[str, Node] = dict.fromkeys(_needed_folders(pathset, roots, cwd), Folder())
    blobs: dict[CasDigest, Opener] = {}
    for path, with_content in dict(_inputs(pathset, roots, source)).items():
        if node := describe(path, source, with_content=with_content):
            nodes[path] = node
        if isinstance(node, File):
            blobs[node.digest] = partial(source.open, path) if with_content and node.digest.size else io.BytesIO
    tree = build_tree({path[1:]: node for path, node in {**nodes, **(added or {})}.items() if path != "/"})
    return InputRoot(tree.root, blobs | in_memory(tree.directories.values()))


def describe(path: str, source: FileSource, *, with_content: bool = True) -> Node | None:
    """The node for a path. None for a socket, a pipe or a device, which a tree cannot hold."""
    try:
        mode = source.mode(path)
        if S_ISREG(mode):
            return File(source.digest(path) if with_content else _EMPTY, bool(mode & S_IXUSR))
        return Symlink(source.link_text(path)) if S_ISLNK(mode) else Folder() if S_ISDIR(mode) else None
    except OSError as error:
        raise XtraceError(f"cannot read {path!r}: {error.strerror}") from None


def in_memory(messages: Iterable[bytes]) -> dict[CasDigest, Opener]:
    return {CasDigest.of(message): partial(io.BytesIO, message) for message in messages}


def _inputs(pathset: Pathset, roots: Roots, source: FileSource) -> Iterator[tuple[str, bool]]:
    """Each path and whether its content counts. A file known only by its name goes empty, so no secret goes along."""
    entries = {roots.absolute(entry.path): entry for entry in pathset.entries}
    outputs = {roots.absolute(output.path) for output in pathset.outputs}
    for path, (_, kind, stamped) in entries.items():
        if kind is Kind.MISS or is_kernel_path(path):
            continue
        yield path, kind is Kind.READ or stamped
        if kind is Kind.ENUMERATE:
            members = (os.path.join(path, name) for name in source.members(path))
            yield from ((member, False) for member in members if member not in entries and member not in outputs)


def _needed_folders(pathset: Pathset, roots: Roots, cwd: str) -> set[str]:
    """The folders that the command takes for granted."""
    made = {roots.absolute(path) for path, kind in pathset.outputs if kind is OutputKind.DIRECTORY}
    return {cwd, "/tmp", *(os.path.dirname(roots.absolute(output.path)) for output in pathset.outputs)} - made
