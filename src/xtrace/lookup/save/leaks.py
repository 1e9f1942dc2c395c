"""What the weak fingerprint leaves out may still show in a run: a root's real path."""

import os
import re
import time
from collections.abc import Hashable, Iterable, Iterator, Sequence
from stat import S_ISREG

from xtrace.lookup.key.environment import keyed_environment
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.relocation import real_roots, relocate
from xtrace.lookup.observe.content import read_chunks
from xtrace.lookup.observe.disk import ObservedPathset
from xtrace.lookup.observe.identity import SYSTEM_FOLDERS
from xtrace.lookup.observe.rewind import RewoundDisk
from xtrace.lookup.observe.stamps import MODE, SIZE, is_young
from xtrace.model.context import Context

# A larger input is an object, an archive or a program, and no script or list of files.
_INPUT_SIZE_LIMIT = 16 << 20
# Depfiles, string literals, JSON and URLs each spell these bytes in their own way.
_ESCAPABLE = re.compile(rb"[^\w/.-]+")
_ESCAPE_LENGTH = 6
_WIDE = ("utf-16-le", "utf-32-le")


class LeakFinder:
    """Searches a run's content for roots. `facts` are those that the run depends on."""

    def __init__(self, context: Context, *, reads_variables: bool, variables: Sequence[str] | None = None) -> None:
        self.facts = Facts.LOCATION if reads_variables and is_root_in_a_variable(context, variables) else Facts.NONE
        places = [*real_roots(context.roots), *context.roots.drawn_names]
        self._roots = list(map(os.fsencode, places))
        self._may_read_pwd = reads_variables and "PWD" in context.action.env
        # Without its last zeros, the little-endian form of a wide string is part of the big-endian one too.
        self._wide = [root.encode(form, "replace").rstrip(b"\0") for root in places for form in _WIDE]
        self._escaped = [_escaped(root) for root in self._roots if _ESCAPABLE.search(root)]
        longest = max(map(len, self._roots + self._wide), default=1)
        self._overlap = longest * (_ESCAPE_LENGTH if self._escaped else 1)

    def search(self, data: bytes) -> None:
        if self._roots and (self._holds_root(data) or self._names_pwd(data)):
            self.facts |= Facts.LOCATION
            self._roots = []

    def watch(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """Pass the chunks of one stream through."""
        tail = b""
        for chunk in chunks:
            if tail:
                self.search(tail + chunk[: self._overlap])
            self.search(chunk)
            tail = (tail + chunk[-self._overlap :])[-self._overlap :]
            yield chunk

    def search_inputs(self, observed: ObservedPathset, disk: RewoundDisk) -> None:
        """Search the inputs for a root's real path, which still leads there from a copy of the checkout."""
        candidate = observed.candidate
        self.search(os.fsencode("\0".join(candidate.paths)))
        paths = candidate.absolute_paths(disk.context.roots).paths
        search, fruitless = self._sought, disk.memo.fruitless
        for rooted, path, code, pin in zip(candidate.paths, paths, candidate.codes, observed.pins, strict=True):
            if code in "sS":
                self.search(os.fsencode(pin))
            # Each step of a build reads the same headers.
            elif code in "rR" and (search, pin) not in fruitless and not rooted.startswith(SYSTEM_FOLDERS):
                self._search_file(path, pin, disk)

    @property
    def _sought(self) -> Hashable:
        """What has yet to be found."""
        return self._may_read_pwd, tuple(self._roots)

    def _holds_root(self, data: bytes) -> bool:
        if b"/\0" in data and any(root in data for root in self._wide):
            return True
        return any(root in data for root in self._roots) or any(root.search(data) for root in self._escaped)

    def _names_pwd(self, data: bytes) -> bool:
        """Does an input name PWD? A script or program may take the root from that variable, which no trace shows."""
        return self._may_read_pwd and b"PWD" in data and _has_word(b"PWD", data)

    def _search_file(self, path: str, pin: str, disk: RewoundDisk) -> None:
        if Facts.LOCATION in self.facts:
            return
        search, stamp = self._sought, disk.present.stamp(path)
        if not S_ISREG(stamp[MODE]) or stamp[SIZE] > _INPUT_SIZE_LIMIT:
            return
        is_as_pinned = stamp == disk.stamp(path) and not is_young(stamp, time.time_ns())
        try:
            for _ in self.watch(read_chunks(disk.locate(path), stamp)):
                pass
        except OSError:
            self.facts |= Facts.LOCATION
            return
        if search == self._sought and is_as_pinned:
            disk.memo.remember_fruitless(search, pin)


def is_root_in_a_variable(context: Context, names: Sequence[str] | None) -> bool:
    """Does a variable that counts hold a root's path? Search paths only find files, and the recorder watches PWD."""
    variables = keyed_environment(context.action, names)
    values = [value for name, value in variables.items() if name != "PWD" and not name.endswith("PATH")]
    return relocate(values, context.roots) != values


def _escaped(root: bytes) -> re.Pattern[bytes]:
    """The root, with a few bytes of any kind for each one that may be escaped."""
    pattern = re.sub(
        rb"([\w/.-]*)([^\w/.-]*)",
        lambda match: re.escape(match[1]) + (b".{1,%d}" % (len(match[2]) * _ESCAPE_LENGTH) if match[2] else b""),
        root,
    )
    return re.compile(pattern, re.DOTALL)


def _has_word(word: bytes, data: bytes) -> bool:
    # The test of what comes before stands last, where it does not keep the search from skipping ahead.
    return bool(re.search(rb"%s(?!\w)(?<!\w%s)" % (re.escape(word), re.escape(word)), data))
