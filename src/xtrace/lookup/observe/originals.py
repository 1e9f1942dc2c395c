"""Digests taken at a miss, of what the command may be about to overwrite.

A file that is read and then changed is an input by its old content, and a listed folder by its old members. Nobody can
tell beforehand which those will be, but the command line and the pathsets of earlier runs are good hints.
"""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from stat import S_ISDIR, S_ISREG
from typing import NamedTuple

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.observe.disk import Disk, Members
from xtrace.lookup.observe.stamps import MODE, SIZE, Stamp, await_next_tick
from xtrace.model.context import Context
from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.pathset import Kind
from xtrace.record.run import Run

_WORD = re.compile(r"""[^\s=;&|<>()"'`]+""")
_WORD_LIMIT = 128
_FILE_LIMIT = 64
_BYTE_LIMIT = 64 << 20
_FOLDER_LIMIT = 64
_FOLDER_SIZE_LIMIT = 16 << 10


class Originals(NamedTuple):
    """The state of some files and folders from before a run."""

    contents: dict[str, Digest]
    """The digests of files, by `stamp_name`."""
    listings: dict[str, Digest]
    """The `listing_digest` of folders, by absolute path."""


def hash_originals(disk: Disk, earlier: Sequence[Candidate], rewritten: Sequence[str]) -> Originals:
    """Hash what the command may overwrite.

    `rewritten` are the rooted paths that an earlier run both read, or listed, and changed.
    """
    context = disk.context
    listed = [
        e.path for pathset in earlier if "e" in pathset.codes for e in pathset.entries if e.kind == Kind.ENUMERATE
    ]
    known = map(context.roots.absolute, [*rewritten, *(path for path in listed if path.startswith("$"))])
    paths = list(dict.fromkeys([*known, context.cwd, *named_paths(context)]))
    stamps = dict(zip(paths, disk.stamps(paths), strict=True))
    return Originals(_contents(disk, stamps), _listings(disk, stamps))


def rewritten_listings(run: Run) -> tuple[str, ...]:
    """The rooted folders that the run both listed and wrote in."""
    folders = {os.path.dirname(output.path) for output in run.pathset.outputs}
    return tuple(entry.path for entry in run.pathset.entries if entry.kind == Kind.ENUMERATE and entry.path in folders)


def named_paths(context: Context) -> list[str]:
    """What the words of the command line would name, if they were paths."""
    return [os.path.join(context.cwd, word).rstrip("/") for word in _words(context.action.argv)]


def stamp_name(stamp: Stamp) -> str:
    return digest_bytes(repr(stamp).encode())[:24]


def listing_digest(disk: Disk, folder: str, members: Members) -> Digest:
    names = disk.unignored(folder, sorted(members))
    return digest_bytes(os.fsencode("/".join(names) + "\0") + bytes([members[name] >> 12 for name in names]))


def _words(argv: Sequence[str]) -> Iterator[str]:
    """The arguments, and the words of those that are shell scripts."""
    words: dict[str, None] = {}
    for argument in argv[1:]:
        for word in (argument, *_WORD.findall(argument)):
            if word[:1] != "-":
                words[word] = None
        if len(words) >= _WORD_LIMIT:
            break
    return islice(words, _WORD_LIMIT)


def _contents(disk: Disk, stamps: dict[str, Stamp]) -> dict[str, Digest]:
    contents: dict[str, Digest] = {}
    budget = _BYTE_LIMIT
    for path, stamp in stamps.items():
        if S_ISREG(stamp[MODE]) and stamp[SIZE] <= budget and len(contents) < _FILE_LIMIT and await_next_tick(stamp):
            budget -= stamp[SIZE]
            with suppress(OSError):
                contents[stamp_name(stamp)] = disk.memo.digest(disk.locate(path), stamp)
    return contents


def _listings(disk: Disk, stamps: dict[str, Stamp]) -> dict[str, Digest]:
    listings: dict[str, Digest] = {}
    folders = (path for path, stamp in stamps.items() if S_ISDIR(stamp[MODE]) and stamp[SIZE] <= _FOLDER_SIZE_LIMIT)
    for folder in islice(folders, _FOLDER_LIMIT):
        with suppress(OSError):
            listings[folder] = listing_digest(disk, folder, disk.members(folder))
    return listings
