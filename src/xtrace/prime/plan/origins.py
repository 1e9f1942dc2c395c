"""Finding where a file's content came from, by its digest, without confusing files that are merely equal."""

import os
from collections import defaultdict
from collections.abc import Iterator

from xtrace.model.digest import Digest, digest_bytes
from xtrace.prime.action import Overlay, OverlayKind
from xtrace.prime.plan.elements import Elements

EMPTY = digest_bytes(b"")
UNKNOWN = ""
"""The digest of a source that changed before we could read it. Only its name can match."""

_PREFERENCE = list(OverlayKind)
# More equal files than this are not told apart, which keeps the search linear.
_MATCH_LIMIT = 64


class Origins:
    """Finds where content came from, by its digest, without confusing files that are merely equal."""

    def __init__(self, elements: Elements) -> None:
        self._elements = elements
        self._by_ending: defaultdict[tuple[Digest, str], list[Overlay]] = defaultdict(list)

    def add(self, digest: Digest, origin: Overlay) -> None:
        for ending in (*_endings(origin.path), ""):
            self._by_ending[digest, ending].append(origin)

    def find(self, digest: Digest, path: str, element: str) -> Overlay | None:
        """The origin of a copy at `path`. A copy tends to keep its name, and often its folder's too."""
        keys = [(known, ending) for known in (digest, UNKNOWN) for ending in _endings(path)]
        if digest != EMPTY:  # That two files are empty says nothing.
            keys.append((digest, ""))
        for matches in filter(None, map(self._by_ending.get, keys)):
            if len(matches) > _MATCH_LIMIT:
                return None
            if within_reach := [match for match in matches if self._elements.reaches(element, match.element)]:
                return _best_match(within_reach, path)
        return None


def _endings(path: str) -> Iterator[str]:
    """The endings of a path, longest first, down to the file's name."""
    while path:
        yield path
        path = path.partition("/")[2]


def _best_match(matches: list[Overlay], path: str) -> Overlay | None:
    names = set(os.path.splitext(path)[0].split("/"))

    def rank(match: Overlay) -> tuple[int, int]:
        return _PREFERENCE.index(match.kind), -len(names.intersection(os.path.splitext(match.path)[0].split("/")))

    best = min(map(rank, matches))
    # Of several actions that left this content at one path, the last counts.
    best_by_path = {match.path: match for match in matches if rank(match) == best}
    return best_by_path.popitem()[1] if len(best_by_path) == 1 else None
