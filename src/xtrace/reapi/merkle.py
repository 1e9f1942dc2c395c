"""A tree of files as REAPI's Directory messages, each named by its digest."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

from xtrace.model.errors import XtraceError
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.protobuf import bytes_field, digest_field, number_field


class File(NamedTuple):
    """A file in a Merkle tree."""

    digest: CasDigest
    executable: bool = False


class Symlink(NamedTuple):
    """A symbolic link in a Merkle tree."""

    target: str


class Folder:
    """A folder in a Merkle tree. Only an empty one needs naming."""


Node: TypeAlias = File | Symlink | Folder


class MerkleTree(NamedTuple):
    """The digest of a tree's top folder, and the Directory message of each folder."""

    root: CasDigest
    directories: dict[CasDigest, bytes]


def build_tree(nodes: Mapping[str, Node]) -> MerkleTree:
    """The Merkle tree of some nodes. Their paths must be normal and relative to the root."""
    members = _members_by_folder(nodes)
    digests: dict[str, CasDigest] = {}
    directories = {}
    for folder in sorted(members, key=len, reverse=True):
        message = _directory(members[folder], digests)
        digests[folder] = CasDigest.of(message)
        directories[digests[folder]] = message
    return MerkleTree(digests[""], directories)


def _members_by_folder(nodes: Mapping[str, Node]) -> dict[str, dict[str, Node]]:
    members: dict[str, dict[str, Node]] = {"": {}}
    for path, node in nodes.items():
        if {"", ".", ".."} & set(path.split("/")):
            raise XtraceError(f"{path!r} is not a normal relative path")
        if isinstance(node, Folder):
            members.setdefault(path, {})
        while path:
            parent = path.rpartition("/")[0]
            if not isinstance(nodes.get(parent, Folder()), Folder):
                raise XtraceError(f"{path!r} lies under {parent!r}, which is not a folder")
            members.setdefault(parent, {})[path] = node
            path, node = parent, Folder()
    return members


def _directory(members: Mapping[str, Node], digests: Mapping[str, CasDigest]) -> bytes:
    files, folders, links = [], [], []
    for path, node in sorted(members.items()):
        name = bytes_field(1, _utf8(path.rpartition("/")[2]))
        if isinstance(node, File):
            files.append(bytes_field(1, name + digest_field(2, node.digest) + number_field(4, node.executable)))
        elif isinstance(node, Symlink):
            links.append(bytes_field(3, name + bytes_field(2, _utf8(node.target))))
        else:
            folders.append(bytes_field(2, name + digest_field(2, digests[path])))
    return b"".join(files + folders + links)


def _utf8(name: str) -> bytes:
    try:
        return name.encode()
    except UnicodeEncodeError:
        raise XtraceError(f"{name!r} is not UTF-8, which the Remote Execution API demands of a name") from None
