"""The last run under a weak fingerprint, by which the next miss says what changed and knows what to hash first."""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate
from stat import S_IFMT, S_IMODE
from types import MappingProxyType
from typing import NamedTuple

from xtrace.lookup.candidate import Candidate, parse_candidate
from xtrace.lookup.explain import variable_differences
from xtrace.lookup.key.facts import FACTS, Facts, describe_facts
from xtrace.lookup.observe.disk import MISSING, Disk, ObservedPathset
from xtrace.lookup.observe.stamps import ERROR
from xtrace.lookup.observe.wine import describe_change
from xtrace.model.context import Context
from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Kind
from xtrace.model.variables import describe_names

_HEADER = "xtrace-last-run-2"
# Eight digits of a digest are enough to name the file that changed.
_DIGITS_DROPPED = 56
_UNSHARED_DIGITS = re.compile(r"(?<= [0-9a-f]{4})[0-9a-f]{4}$")
_SIZE_AND_TIME = "0123456789@-"


class LastRun(NamedTuple):
    """What a run's entries, facts and variables pinned, kept so that the next miss can be compared with it."""

    candidate: Candidate | None = None
    """None if the run was not stored."""
    pins: tuple[str, ...] = ()
    facts: tuple[str, ...] = ()
    rewritten: tuple[str, ...] = ()
    """The rooted paths that the run both read and changed."""
    variables: Mapping[str, str] = MappingProxyType({})
    """A keyed hash of each value that counted, and of what each search found."""

    @classmethod
    def of(cls, observed: ObservedPathset, context: Context, rewritten: tuple[str, ...]) -> "LastRun":
        return cls(
            observed.candidate, _abridged(observed), tuple(describe_facts(observed.candidate.facts, context)), rewritten
        )

    def encode(self) -> bytes:
        """The note as texts with NULs between: the version, the lengths of four lists, those lists, and the pathset."""
        variables = [f"{name}={hashed}" for name, hashed in self.variables.items()]
        lengths = [str(len(texts)) for texts in (self.pins, self.facts, self.rewritten, variables)]
        head = "\0".join([_HEADER, *lengths, *self.pins, *self.facts, *self.rewritten, *variables, ""])
        return os.fsencode(head) + (self.candidate.data if self.candidate else b"")

    @classmethod
    def decode(cls, data: bytes) -> "LastRun":
        try:
            header, *lengths, rest = _as_latest(os.fsdecode(data)).split("\0", 5)
            pins, facts, rewritten, count = accumulate(map(int, lengths))
            *texts, pathset = rest.split("\0", count)
            if header != _HEADER or not 0 <= pins <= facts <= rewritten <= count == len(texts):
                return cls()
            candidate = parse_candidate(os.fsencode(pathset)) if pathset else None
        except (ValueError, OverflowError):
            return cls()
        if candidate and (pins != len(candidate.paths) or facts - pins > len(FACTS)):
            return cls()
        variables = dict(text.rpartition("=")[::2] for text in texts[rewritten:])
        return cls(candidate, tuple(texts[:pins]), tuple(texts[pins:facts]), tuple(texts[facts:rewritten]), variables)

    def changes(self, disk: Disk, hashed_variables: Callable[[Candidate, Context], Mapping[str, str]]) -> Iterator[str]:
        """How the variables and the disk differ now from what that run found."""
        if not self.candidate:
            return
        try:
            now = disk.observe(self.candidate)
        except XtraceError:
            return
        yield from variable_differences(self.variables, hashed_variables(self.candidate, disk.context))
        yield from self._changes_on_disk(now, _abridged(now), disk)

    def for_sharing(self) -> "LastRun":
        """The note as a remote gets it. It has nothing of variables or listings, and too little of a digest to
        confirm a guess at a file's content.
        """
        return LastRun(self.candidate, _shared(self.candidate.codes, self.pins) if self.candidate else (), self.facts)

    def changes_since_shared(self, disk: Disk) -> list[str]:
        """How the disk differs from what a run on another machine found. Empty if this note cannot tell."""
        try:
            if not (candidate := self.candidate):
                return []
            now = disk.observe(candidate)
            if changes := list(self._changes_on_disk(now, _shared(candidate.codes, _abridged(now)), disk)):
                return changes
        except (XtraceError, ValueError):  # A remote may say anything.
            return []
        others = ["or the members of a folder that it listed"] * ("e" in candidate.codes.lower())
        used = describe_names(candidate.variables, 8)
        return [f"no file differs from a stored run, so a variable differs; it used {used}", *others]

    def _changes_on_disk(self, now: ObservedPathset, pins: Sequence[str], disk: Disk) -> Iterator[str]:
        for path, code, old, new in zip(now.candidate.paths, now.candidate.codes, self.pins, pins, strict=True):
            if old != new and path == "/" and (above := _difference_above(old, new)):
                yield above
            elif old != new:
                yield describe_change(path, new) or f"{path} {_difference(code.lower(), old, new)}"
        for folder in now.linked_folders:
            yield f"{disk.context.roots.rooted(folder)} is now a link"
        for fact, old, new in zip(FACTS, self.facts, describe_facts(now.candidate.facts, disk.context), strict=False):
            if old != new:
                yield fact.when_different


def last_run_key(weak: Digest, age: int = 0) -> Digest:
    """The key of a note on a recent run. `age` counts the runs that were stored since."""
    return digest_bytes(f"xtrace-last-run {weak}{f' {age}' if age else ''}".encode())


def shared_run_key(weak: Digest, candidate: Candidate) -> Digest:
    """A remote may keep a key's first value for good, so each pathset has a note of its own."""
    return digest_bytes(f"xtrace-shared-run {weak} {candidate.entries_digest}".encode())


def changes_from_pathset(candidate: Candidate, disk: Disk) -> Iterator[str]:
    """What differs from a run that was stored elsewhere. Only its pathset is known, not what the entries pinned."""
    stamps = disk.stamps(candidate.absolute_paths(disk.context.roots).paths)
    entries = list(zip(candidate.entries, stamps, strict=True))
    differing = [(path, kind) for (path, kind, _), stamp in entries if (kind == Kind.MISS) != bool(stamp[ERROR])]
    yield from (f"{path} {'now exists' if kind == Kind.MISS else 'no longer exists'}" for path, kind in differing)
    if differing:
        return
    yield "a stored run used the same files, but one of them differs"
    yield "or a variable that it used differs"
    if stamped := [path for (path, _, is_stamped), _ in entries if is_stamped]:
        yield f"or one of {_some(stamped)} changed size or mtime"
    if candidate.facts != Facts.UNKNOWN and Facts.LOCATION in candidate.facts:
        yield "or it ran elsewhere, since it depends on where its checkout is"


def _as_latest(note: str) -> str:
    """A stored note in the latest version. Version 1 has no list of variables."""
    if not note.startswith("xtrace-last-run-1\0"):
        return note
    _, *lengths, rest = note.split("\0", 4)
    return "\0".join([_HEADER, *lengths, "0", rest])


def _abridged(observed: ObservedPathset) -> tuple[str, ...]:
    pairs = zip(observed.candidate.codes, observed.pins, strict=True)
    return tuple([pin[:-_DIGITS_DROPPED] if code in "rR" and len(pin) > 64 else pin for code, pin in pairs])


def _shared(codes: str, abridged: Sequence[str]) -> tuple[str, ...]:
    pairs = zip(codes.lower(), abridged, strict=True)
    return tuple("" if code == "e" else _UNSHARED_DIGITS.sub("", pin) if code == "r" else pin for code, pin in pairs)


def _difference_above(old: str, new: str) -> str:
    before, after = ({path for path in pin.split(" ", 2)[-1].split("\n") if path.startswith("/")} for pin in (old, new))
    differing = _some(sorted(before ^ after))
    if differing:
        return f"a search in the folders above the workspace finds other files: {differing}"
    is_moved = old.partition("=")[2] != new.partition("=")[2]
    return "the checkout is elsewhere, in a way that no two runs have shown not to matter" if is_moved else ""


def _difference(code: str, old: str, new: str) -> str:
    if " " not in new:
        return "no longer exists" if new == MISSING and " " in old else f"now gives {new} when looked up"
    if " " not in old:
        return "now exists" if old == MISSING else "can now be reached"
    (old_mode, old_stamp, old_content), (new_mode, new_stamp, new_content) = old.split(" ", 2), new.split(" ", 2)
    before, after = int(old_mode, 8), int(new_mode, 8)
    if S_IFMT(before) != S_IFMT(after):
        return "is now another type of file"
    if old_content != new_content:
        return _content_difference(code, old_content, new_content)
    if before != after:
        return f"changed mode from {S_IMODE(before):o} to {S_IMODE(after):o}"
    if old_stamp.lstrip(_SIZE_AND_TIME) != new_stamp.lstrip(_SIZE_AND_TIME):
        return "changed its owner, hard links or attributes"
    return "changed size or mtime"


def _content_difference(code: str, old: str, new: str) -> str:
    if code == "s":
        return f"now points to {new}, not {old}"
    if code != "e":
        return "changed"
    before, after = set(old.split("/")) - {""}, set(new.split("/")) - {""}
    moves = (("gained", after - before), ("lost", before - after))
    return " and ".join(f"{verb} {_some(sorted(m[1:] for m in members))}" for verb, members in moves if members)


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
