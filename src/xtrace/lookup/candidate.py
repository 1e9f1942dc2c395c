"""What is kept under a weak fingerprint: the pathsets seen there, and markers that lead to an augmented one."""

import os
import re
from collections.abc import Iterable, Iterator
from copy import copy
from functools import cache, cached_property, lru_cache
from itertools import compress, repeat
from operator import itemgetter
from typing import NamedTuple, TypeVar

from xtrace.lookup.key.facts import Facts
from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Entry, Kind, PathsByKind, Pathset
from xtrace.model.roots import Roots
from xtrace.model.wine_paths import WINE_FOLDER

_HEADER = "xtrace-candidate-1"
_SIZE_LIMIT = 256 << 20
# Parsed and placed, a pathset takes about ten times its size, and a build looks at most of them only once.
_SMALL_SIZE, _MEMOISED_SIZE_LIMIT = 32 << 10, 256 << 10

# One letter for an entry's kind. It is a capital if the entry is stamped.
CODES = {Kind.READ: "r", Kind.PROBE: "p", Kind.MISS: "m", Kind.ENUMERATE: "e", Kind.SYMLINK: "s"}
_KINDS = {spelling: kind for kind, code in CODES.items() for spelling in (code, code.upper())}
_PREAMBLE = re.compile(rf"{_HEADER}\0(pathset|marker)\0([0-3][0-9a-f])\0([rpmesRPMES]*)")
_NO_PATH = re.compile(r"\0(?!/|\$\{[^}\0]+\}(?:/|\0|\Z))")

UNLISTED = "-"  # Marks a rooted path that does not count in the listing of its folder.
ABOVE = "^"  # Marks a glob that is sought in each folder above the workspace. The entry for "/" pins what is found.
ANY_TIME = "~"  # Marks the path of a stamped entry that pins its mtime's place in the order, and not the value.
SAME_MONTH = "%"  # Marks such a path whose entry pins the month of its mtime as well.
EXACT_ORDER = "<"  # In that order, ties and installed packages count too.
SAME_NAME, SAME_PARENT = "n", "p"  # The entry for "/" pins that part of the workspace's path.
SAME_DIRECTION = "@"  # Marks an absolute path. The entry for "/" pins the relative path from the workspace to it.
_FILTERS = re.compile(r"(([-^~%][^\0]+|@/[^\0]*|[<np])(\0|\Z))*")
# These mark the names in two fields of a Pathset, and come last. A bare mark stands for an empty list.
_VARIABLE, _SEARCH = "$", "?"
_T = TypeVar("_T")


class AbsolutePaths(NamedTuple):
    """A candidate's paths as they are in one checkout."""

    paths: list[str]
    """Absolute, one for each entry."""
    folders: list[str]
    """The folders on the way to the entries, unless they are entries themselves."""


class Candidate:
    """A stored pathset that a lookup examines, or a marker. Entries are parallel sequences, since objects cost time."""

    def __init__(self, data: bytes) -> None:
        """Parse a stored pathset. Raises ValueError for data that is damaged or of another version."""
        if len(data) > _SIZE_LIMIT:
            raise ValueError("the pathset is too large")
        text = os.fsdecode(data)
        if not (preamble := _PREAMBLE.match(text)):
            raise ValueError("not a pathset")
        paths, _, filters = text[preamble.end() :].partition("\0\0")
        of_variables = [text for text in filters.split("\0") if text.startswith((_VARIABLE, _SEARCH))]
        tail = "".join(f"\0{text}" for text in of_variables)
        if _NO_PATH.search(paths) or not _FILTERS.fullmatch(others := f"\0{filters}".removesuffix(tail)[1:]):
            raise ValueError("not a pathset")
        rest, *self.paths = paths.split("\0")
        self.filters = tuple(filters.split("\0")) if filters else ()
        """What narrows or widens the pins of entries. Each begins with one of the marks above."""
        self.data = data
        self.is_marker = preamble[1] == "marker"
        self.facts = Facts(int(preamble[2], 16))
        self.codes = preamble[3]
        if rest or len(self.codes) != len(self.paths):
            raise ValueError("the pathset is cut short")
        self.entries_digest = digest_bytes(os.fsencode(f"{self.codes}{paths}\0\0{others}"))
        names = [text[1:] for text in of_variables if text[0] == _VARIABLE]
        self.variables = tuple(filter(None, names)) if names else None
        self.searches = tuple(text[1:] for text in of_variables if text[0] == _SEARCH)
        self._absolute: tuple[object, AbsolutePaths] | None = None

    @classmethod
    def of(
        cls, entries: Iterable[Entry], facts: Facts = Facts.NONE, *, marker: bool = False, filters: Iterable[str] = ()
    ) -> "Candidate":
        ordered = sorted(dict.fromkeys(entries))  # Unlike a set, this keeps what order they have.
        codes = "".join([CODES[kind].upper() if stamped else CODES[kind] for _, kind, stamped in ordered])
        fields = [_HEADER, "marker" if marker else "pathset", f"{facts.value:02x}", codes, *[e.path for e in ordered]]
        if ordered_filters := sorted(set(filters), key=lambda text: (text[0] in (_VARIABLE, _SEARCH), text)):
            fields += ["", *ordered_filters]
        return parse_candidate(os.fsencode("\0".join(fields)))

    def also_filtered(self, filters: Iterable[str]) -> "Candidate":
        """A copy with more filters, for observing only: its data and digest stay the same."""
        other = copy(self)
        other.filters = (*self.filters, *filters)
        return other

    def marked(self, mark: str) -> list[str]:
        """The filters of one kind, without their mark."""
        return [text[1:] for text in self.filters if text[0] == mark]

    def with_facts(self, facts: Facts) -> "Candidate":
        other = copy(self)
        header, kind, _, rest = self.data.split(b"\0", 3)
        other.data = b"\0".join([header, kind, b"%02x" % facts, rest])
        other.facts = facts
        return other

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        fields = zip(self.paths, map(_KINDS.__getitem__, self.codes), map(str.isupper, self.codes), strict=True)
        return tuple(map(tuple.__new__, repeat(Entry), fields))  # Entry's own constructor takes five times as long.

    def paths_by_kind(self) -> PathsByKind:
        codes = sorted(set(self.codes), key=self.codes.index)
        return {(_KINDS[code], code.isupper()): list(self.having_code(code, self.paths)) for code in codes}

    def __contains__(self, path: object) -> bool:
        return path in self._path_set

    @cached_property
    def _path_set(self) -> frozenset[str]:
        return frozenset(self.paths)

    def having_code(self, codes: str, values: Iterable[_T]) -> Iterator[_T]:
        """Of one value for each entry, those of the entries that have one of these codes."""
        return compress(values, self.codes.encode().translate(_selector(codes)))

    @cached_property
    def paths_read(self) -> frozenset[str]:
        return frozenset(self.having_code("rR", self.paths))

    @cached_property
    def paths_missed(self) -> frozenset[str]:
        return frozenset(self.having_code("m", self.paths))

    @cached_property
    def wine_entries(self) -> dict[str, int]:
        """The index of each entry that stands for no file, but for something that Wine was asked."""
        if WINE_FOLDER.encode() not in self.data:
            return {}
        return {path: index for index, path in enumerate(self.paths) if path.startswith(WINE_FOLDER)}

    def absolute_paths(self, roots: Roots) -> AbsolutePaths:
        """Its paths in these roots.

        Raises XtraceError if an entry is under a root that is not set, or is absurdly deep.
        """
        last, places = self._absolute, (roots.folders, roots.drawn_names)
        if not last or last[0] != places:
            folders = _folders_above(self.paths) - self._path_set
            # A root is real already, and /proc/self is the one link that an entry may cross.
            checked = sorted(folder for folder in folders if "/" in folder and not folder.startswith("/proc"))
            last = self._absolute = places, AbsolutePaths(roots.all_absolute(self.paths), roots.all_absolute(checked))
        return last[1]


def variable_filters(pathset: Pathset) -> list[str]:
    if pathset.variables is None:
        return []
    return [*(_VARIABLE + name for name in pathset.variables or [""]), *(_SEARCH + name for name in pathset.searches)]


def parse_candidate(data: bytes) -> Candidate:
    if len(data) <= _SMALL_SIZE:
        return _parse_small(data)
    return _parse_large(data) if len(data) <= _MEMOISED_SIZE_LIMIT else Candidate(data)


_parse_small, _parse_large = lru_cache(maxsize=128)(Candidate), lru_cache(maxsize=8)(Candidate)


@cache
def _selector(codes: str) -> bytes:
    return bytes(chr(byte) in codes for byte in range(256))


def _folders_above(paths: Iterable[str]) -> set[str]:
    folders: set[str] = set()
    level, size = paths, 0
    while level := set(map(itemgetter(0), map(str.rpartition, level, repeat("/")))) - folders:
        # The folders above one path take the square of its depth.
        if (size := size + sum(map(len, level))) > _SIZE_LIMIT:
            raise XtraceError("the pathset's folders are nested too deeply")
        folders |= level
    return folders
