"""The names of the host and the user, and the version of the C library, in an output."""

import os
import pwd
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from xtrace.evidence.match import Circumstance, Match
from xtrace.evidence.members import MemberHeader
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.sources import Sources
from xtrace.evidence.words import WORD_BYTES, is_text, occurrences, surroundings, whole_words

_DISTINCTIVE = re.compile(r"(?=.*[-_\d])(?=.*[A-Za-z]).{8,}")
# Each may cost a search of all the inputs.
_EXAMINED_PER_PIECE = 500
_LONG_WORD, _LONG_TEXT = 6, 16
_VERSION_BYTES = WORD_BYTES | frozenset(b".")


class MachineFact(NamedTuple):
    """A word that is often too common to count by itself, and the signs that a command asked for it."""

    circumstance: Circumstance
    what: str
    word: str
    programs: tuple[str, ...]
    files: tuple[str, ...]
    mentions: tuple[str, ...]
    """Variables and functions, in the command line or an input."""
    label: re.Pattern[bytes] | None = None
    """Text just before the word that shows what it is."""


def _facts(index: RunIndex) -> Iterator[MachineFact]:
    host = os.uname().nodename
    for name in dict.fromkeys((host, host.partition(".")[0])):
        yield MachineFact(
            Circumstance.HOST,
            "the name of this machine",
            name,
            ("hostname", "uname", "hostnamectl"),
            ("/etc/hostname", "/proc/sys/kernel/hostname"),
            ("HOSTNAME", "gethostname", "getfqdn", "hostname", "Hostname", "uname", "platform.node", "site_name"),
        )
    env = index.action.env
    for name in dict.fromkeys((_user_name(), env.get("USER", ""), env.get("LOGNAME", ""))):
        yield MachineFact(
            Circumstance.USER,
            "the name of the user",
            name,
            ("whoami", "id", "logname", "who", "stat", "ls"),
            (),
            ("USER", "LOGNAME", "getuser", "getlogin", "getpwuid", "userInfo", "user.name"),
        )
    yield MachineFact(
        Circumstance.LIBC,
        "the version of the C library",
        _libc_version(),
        ("getconf", "ldd"),
        (),
        ("gnu_get_libc_version", "libc_ver", "CS_GNU_LIBC_VERSION", "__GLIBC_MINOR__"),
        re.compile(rb"(libc|GNU C Library)\b", re.IGNORECASE),
    )


def _user_name() -> str:
    with suppress(KeyError):
        return pwd.getpwuid(os.geteuid()).pw_name
    return ""


def _libc_version() -> str:
    with suppress(OSError, ValueError):
        return (os.confstr("CS_GNU_LIBC_VERSION") or "").rpartition(" ")[2]
    return ""


class IdentityDetector:
    """Finds the name of the host or user, or the version of the C library."""

    def __init__(self, index: RunIndex, sources: Sources) -> None:
        self._index, self._sources = index, sources
        self._facts = [fact for fact in _facts(index) if fact.word]
        self._user = _user_name()
        self._asked: dict[Circumstance, bool] = {}
        folders = (*index.roots.folders.values(), index.places.home)
        # Archivers drop the first slash, but /root without it is just the word.
        self._folders = [os.fsencode(folder[1:] if folder.count("/") > 1 else folder) for folder in folders if folder]

    def look(self, piece: Piece, writer: int | None) -> Iterator[Match]:
        if piece.header and self._is_ours(piece.header, writer) and not self._sources.hold_header(piece):
            owner = piece.header.owner or f"number {piece.header.uid}"
            what = f"the user {owner} as a file's owner, in its {piece.header.format} header"
            yield Match(Circumstance.USER, what, header_format=piece.header.format)
        for fact in self._facts:
            if self._is_in(piece.data, fact):
                yield Match(fact.circumstance, f"{fact.what}, {fact.word!r}")

    def _is_ours(self, header: MemberHeader, writer: int | None) -> bool:
        if header.uid != os.geteuid() and not (header.owner and header.owner == self._user):
            return False
        argv = () if writer is None else self._index.run.processes[writer].argv
        return not any("--owner" in word or "--uid" in word for word in (*argv, *self._index.action.argv))

    def _is_in(self, data: bytes, fact: MachineFact) -> bool:
        word = os.fsencode(fact.word)
        starts = whole_words(data, word, _VERSION_BYTES if word[:1].isdigit() else WORD_BYTES)
        for start in islice(starts, _EXAMINED_PER_PIECE):
            before, after = surroundings(data, start, start + len(word), 32)
            text_start, text_end = start - len(before), start + len(word) + len(after)
            if self._is_part_of_path(data, start, word) or (
                len(word) < _LONG_WORD and _may_be_chance(data, text_start, text_end)
            ):
                continue
            is_evident = _DISTINCTIVE.fullmatch(fact.word) or (fact.label and fact.label.search(before))
            if not is_evident and not self._was_asked_for(fact):
                continue
            if not self._is_copied(before, word, after) and not self._is_linked_in(data, text_start, text_end):
                return True
        return False

    def _is_copied(self, before: bytes, word: bytes, after: bytes) -> bool:
        """Does an input hold the word in the same phrase?

        An input's "square root" does not account for an output's "built by root".
        """
        left, right = re.search(rb"\w+\W*$", before), re.match(rb"\W*\w+", after)
        phrases = [left[0] + word] if left else []
        phrases += [word + right[0]] if right else []
        if not phrases:
            return self._sources.hold(word)
        return any(self._sources.hold(phrase, system_too=True) for phrase in phrases)

    def _is_linked_in(self, data: bytes, start: int, end: int) -> bool:
        """Does an input hold this whole string, as a static library that was linked in would?"""
        string = data[max(start - 1, 0) : end + 1]
        return string.endswith(b"\0") and self._sources.hold(string, system_too=True, joining=frozenset())

    def _is_part_of_path(self, data: bytes, start: int, word: bytes) -> bool:
        """Is the word part of a folder's path? Then `PathDetector` reports it."""
        places = ((folder, start - offset) for folder in self._folders for offset in occurrences(folder, word))
        return any(at >= 0 and data.startswith(folder, at) for folder, at in places)

    def _was_asked_for(self, fact: MachineFact) -> bool:
        if fact.circumstance not in self._asked:
            index = self._index
            self._asked[fact.circumstance] = (
                index.ran(*fact.programs)
                or any(index.by_path.get(path) for path in fact.files)
                or any(self._sources.hold(mention.encode()) for mention in fact.mentions)
            )
        return self._asked[fact.circumstance]


def _may_be_chance(data: bytes, start: int, end: int) -> bool:
    """Could this span of printable text be there by chance?

    Machine code and compressed data are full of short words.
    """
    is_a_string = data.endswith((b"\0", b"\n"), 0, start) and data.startswith((b"\0", b"\n\0"), end)
    return end - start < _LONG_TEXT and not is_a_string and not is_text(data)
