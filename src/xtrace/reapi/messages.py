"""The Remote Execution API's Command, Action and ActionResult, in canonical form."""

import os
from collections.abc import Iterable, Mapping, Sequence

from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Kind, OutputKind, Pathset
from xtrace.model.roots import Roots
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.merkle import MerkleTree
from xtrace.reapi.protobuf import bytes_field, digest_field, number_field


def declared_outputs(pathset: Pathset, roots: Roots) -> dict[str, OutputKind]:
    """The outputs to declare, by absolute path.

    A worker makes the folders above each, so a new folder is named instead of what is in it.
    """
    existing = {entry.path for entry in pathset.entries if entry.kind is not Kind.MISS}
    new_folders = {path for path, kind in pathset.outputs if kind is OutputKind.DIRECTORY} - existing
    return {
        roots.absolute(path): kind
        for path, kind in pathset.outputs
        if (kind in (OutputKind.FILE, OutputKind.SYMLINK) or path in new_folders)
        and os.path.dirname(path) not in new_folders
    }


def command_message(argv: Sequence[str], env: Mapping[str, str], cwd: str, outputs: Iterable[str]) -> bytes:
    """The encoded Command. `cwd` and `outputs` are absolute."""
    variables = [bytes_field(1, _utf8(name)) + bytes_field(2, _utf8(env[name])) for name in sorted(env)]
    paths = sorted(_relative(path, cwd) for path in outputs)
    return (
        _repeated(1, map(_utf8, argv)) + _repeated(2, variables) + bytes_field(6, _utf8(cwd[1:])) + _repeated(7, paths)
    )


def action_message(command: CasDigest, input_root: CasDigest) -> bytes:
    return digest_field(1, command) + digest_field(2, input_root)


def tree_message(tree: MerkleTree) -> bytes:
    children = [message for digest, message in sorted(tree.directories.items()) if digest != tree.root]
    return _repeated(1, [tree.directories[tree.root]]) + _repeated(2, children)


class ResultMessage:
    """The ActionResult of a command that succeeded. Paths are absolute."""

    def __init__(self, cwd: str) -> None:
        self._cwd = cwd
        # It names a worker, since servers take an empty result for a damaged one.
        self._fields = [(9, bytes_field(9, bytes_field(1, b"xtrace")))]

    def add_file(self, path: str, digest: CasDigest, executable: bool) -> None:
        self._add_output(2, path, digest_field(2, digest) + number_field(4, executable))

    def add_folder(self, path: str, tree: CasDigest) -> None:
        self._add_output(3, path, digest_field(3, tree))

    def add_link(self, path: str, target: str) -> None:
        self._add_output(12, path, bytes_field(2, _utf8(target)))

    def add_printed(self, descriptor: int, digest: CasDigest) -> None:
        number = 6 if descriptor == 1 else 8
        self._fields.append((number, digest_field(number, digest)))

    def encode(self) -> bytes:
        return b"".join(field for _, field in sorted(self._fields, key=lambda pair: pair[0]))

    def _add_output(self, number: int, path: str, rest: bytes) -> None:
        self._fields.append((number, bytes_field(number, bytes_field(1, _relative(path, self._cwd)) + rest)))


def _repeated(number: int, values: Iterable[bytes]) -> bytes:
    """Encode a repeated field. Unlike a single field, an element is written even if it is empty."""
    return b"".join(bytes_field(number, value) or bytes([number << 3 | 2, 0]) for value in values)


def _relative(path: str, cwd: str) -> bytes:
    return _utf8(os.path.relpath(path, cwd))


def _utf8(text: str) -> bytes:
    try:
        return text.encode()
    except UnicodeEncodeError:
        raise XtraceError("an argument, variable or output is not UTF-8, as the Remote Execution API demands") from None
