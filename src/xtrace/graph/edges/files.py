"""Queries about files, and the fingerprints of their answers.

A key is a query's letter and the path as the task gave it, so the kernel resolves it afresh at each check, through
whatever links there are by then. A relative path makes the same key in every checkout.
"""

import errno
import os
import posix
import time
from collections.abc import Callable, Iterable
from stat import S_IFMT, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.graph.marking import Edge
from xtrace.graph.node import fingerprint_of
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import MODE, Stamp, is_young, stamp_of_status
from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.roots import Roots

CONTENT, TYPE, STATUS, LINK, ACCESS, NAMES, MEMBERS, PLACE, OTHER_MEMBERS = "rpsqxnmwo"
QUERIES = frozenset((CONTENT, TYPE, STATUS, LINK, ACCESS, NAMES, MEMBERS, PLACE, OTHER_MEMBERS))

_DIGITS = 32


class FileQueries:
    """Answers queries about files, each with the edge that records the answer."""

    def __init__(self, memo: DigestMemo, roots: Roots) -> None:
        self.memo = memo
        self.new_hints: dict[tuple[str, str], int] = {}
        """By key and fingerprint, for files that had to be hashed and proved unchanged."""
        self._answers: dict[str, Callable[[str], str]] = {
            TYPE: _type,
            STATUS: _status,
            LINK: _link,
            ACCESS: lambda path: repr([posix.access(path, mode) for mode in (os.F_OK, os.R_OK, os.W_OK, os.X_OK)]),
            NAMES: lambda path: _names_fingerprint(os.listdir(path)),
            MEMBERS: _members,
            PLACE: lambda path: roots.rooted(os.path.realpath(path)),
            OTHER_MEMBERS: _other_member,
        }

    def ask(self, query: str, path: str) -> Edge:
        try:
            if query == CONTENT:
                return self._content(path)
            return query + path, self._answers[query](path), 0
        except OSError as error:
            return failed_edge(query, path, error)

    def is_unchanged(self, edge: Edge) -> bool:
        key, seen, hint = edge
        try:
            if hint and hash(stamp_of_status(posix.stat(key[1:]))) == hint:
                return True
        except OSError:
            return False
        _, fingerprint, new_hint = self.ask(key[0], key[1:])
        if new_hint and fingerprint == seen:
            self.new_hints[key, seen] = new_hint
        return fingerprint == seen

    def _content(self, path: str) -> Edge:
        began_ns = time.time_ns()
        real, stamp = path, stamp_of_status(posix.lstat(path))
        if S_ISLNK(stamp[MODE]):
            real, stamp = os.path.realpath(path), stamp_of_status(posix.stat(path))
        if not S_ISREG(stamp[MODE]):
            return CONTENT + path, "EISDIR" if S_ISDIR(stamp[MODE]) else "special", 0
        return _content_edge(path, self.memo.digest(real, stamp), stamp, began_ns)


def read_file(path: str) -> tuple[bytes, Edge]:
    """A file's content, and an edge to those very bytes. Raises OSError."""
    began_ns = time.time_ns()
    with open(path, "rb", buffering=0) as file:
        data = file.readall()
        return data, _content_edge(path, digest_bytes(data), stamp_of_status(os.fstat(file.fileno())), began_ns)


def probe(path: str) -> tuple[bool, Edge]:
    """True, and an edge to the type of what is at a path. Raises OSError if nothing is."""
    return True, (TYPE + path, _type(path), 0)


def list_folder(path: str) -> tuple[list[str], Edge]:
    """A folder's sorted names, and an edge to them. Raises OSError."""
    names = sorted(os.listdir(path))
    return names, (NAMES + path, _names_fingerprint(names), 0)


def no_other_members_edge(folder: str, members: Iterable[str]) -> Edge:
    """An edge that holds while the folder is missing, or has no members but these."""
    return OTHER_MEMBERS + "\0".join([folder, *sorted(members)]), "", 0


def failed_edge(query: str, path: str, error: OSError) -> Edge:
    # A file that changed while it was hashed has no error number, and must equal nothing.
    return query + path, errno.errorcode.get(error.errno or 0) or os.urandom(8).hex(), 0


def _names_fingerprint(names: list[str]) -> str:
    return fingerprint_of("/".join(sorted(names)))


def _content_edge(path: str, digest: Digest, stamp: Stamp, began_ns: int) -> Edge:
    """An edge to a file's content.

    The hint is a hash of the stamp, if that can stand for the content. It spares the next check from reading.
    """
    return CONTENT + path, digest[:_DIGITS], 0 if is_young(stamp, began_ns) else hash(stamp)


def _type(path: str) -> str:
    return f"{S_IFMT(posix.stat(path).st_mode):o}"


def _status(path: str) -> str:
    status = posix.stat(path)
    return f"{status.st_mode:o} {status.st_size} {status.st_mtime_ns}"


def _link(path: str) -> str:
    mode = posix.lstat(path).st_mode
    return f"to {posix.readlink(path)}" if S_ISLNK(mode) else f"{S_IFMT(mode):o}"


def _other_member(query: str) -> str:
    folder, *members = query.split("\0")
    try:
        return min(set(os.listdir(folder)).difference(members), default="")
    except FileNotFoundError:
        return ""


def _members(path: str) -> str:
    with os.scandir(path) as members:
        return _names_fingerprint([f"{m.is_symlink():d}{m.is_dir():d}{m.is_file():d}{m.name}" for m in members])
