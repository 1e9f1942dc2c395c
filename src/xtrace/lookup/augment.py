"""Weak fingerprint augmentation, after BuildXL.

When many pathsets pile up under one weak fingerprint, the entries that they have in common are folded into it. A marker
under the old fingerprint names those entries, and newer pathsets go under the augmented one.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xtrace.lookup.candidate import UNLISTED, Candidate, parse_candidate
from xtrace.lookup.key.strong import strong_key
from xtrace.lookup.observe.disk import Disk
from xtrace.lookup.policy import Policy
from xtrace.model.digest import Digest
from xtrace.model.errors import XtraceError
from xtrace.store.protocol import Store

# These bound a lookup even when the common entries tell nothing apart.
_DEPTH_LIMIT = 2
_MARKERS_FOLLOWED = 2
_ORIGINAL_PATHSETS_EXAMINED = 64


class _Level(NamedTuple):
    key: Digest
    pathsets: list[Candidate]
    reached_by: Candidate | None


class Search:
    """Yields the pathsets under a weak fingerprint and under those that augment it, likeliest first, once."""

    def __init__(self, weak: Digest, disk: Disk, policy: Policy, store: Store) -> None:
        self.examined = 0
        """Markers count too."""
        self.pathsets: list[Candidate] = []
        self._disk, self._policy, self._store = disk, policy, store
        self._levels: list[_Level] = []
        self._weak = weak
        # A generator kept here would make a cycle, and all that the lookup saw would wait for the garbage collector.
        self._pending: list[tuple[Candidate, Digest, int]] = []

    def __iter__(self) -> Iterator[Candidate]:
        """Goes on from where the last iteration stopped."""
        if not self._levels:
            self._enter(self._weak, None, depth=0)
        while self._pending:
            candidate, key, depth = self._pending.pop()
            self.examined += 1
            if candidate.is_marker:
                self._enter(self._augmented(key, candidate), candidate, depth + 1)
            else:
                self.pathsets.append(candidate)
                yield candidate

    def destination(self) -> Digest:
        """The fingerprint that a new pathset belongs under. Ends the search, and adds a marker if one is due."""
        for _ in self:
            pass
        key, pathsets, previous = self._levels[-1]
        if len(pathsets) < self._policy.pathset_threshold or len(self._levels) > _DEPTH_LIMIT:
            return key
        marker = common_entries(pathsets, self._policy)
        if set(marker.entries) <= set(previous.entries if previous else ()):
            return key
        self._store.add_candidate(key, marker.data)
        return self._augmented(key, marker)

    def _enter(self, key: Digest, reached_by: Candidate | None, depth: int) -> None:
        markers, pathsets = self._candidates(key, depth)
        if len(self._levels) == depth:
            self._levels.append(_Level(key, pathsets, reached_by))
        followed = markers[:_MARKERS_FOLLOWED] if depth < _DEPTH_LIMIT else []
        self._pending += [(candidate, key, depth) for candidate in reversed(followed + pathsets)]

    def _candidates(self, key: Digest, depth: int) -> tuple[list[Candidate], list[Candidate]]:
        threshold = self._policy.pathset_threshold
        limit = 2 * threshold if depth else max(threshold, _ORIGINAL_PATHSETS_EXAMINED)
        markers: list[Candidate] = []
        pathsets: list[Candidate] = []
        for data in self._store.candidates(key)[: limit + _MARKERS_FOLLOWED]:
            try:
                candidate = parse_candidate(data)
                candidate.absolute_paths(self._disk.context.roots)
            except (ValueError, XtraceError):
                continue  # Damaged, or from another version: as good as absent.
            (markers if candidate.is_marker else pathsets).append(candidate)
        return markers, pathsets[:limit]

    def _augmented(self, key: Digest, marker: Candidate) -> Digest:
        return strong_key(f"augmented {key}", self._disk.observe(marker), self._disk.context)


def common_entries(pathsets: Sequence[Candidate], policy: Policy) -> Candidate:
    # Rounded first, or 25 * 0.28 would come to just over 7.
    required = max(1, math.ceil(round(policy.pathset_threshold * policy.commonality, 9)))
    counts = Counter(entry for pathset in pathsets for entry in pathset.entries)
    common = (entry for entry, count in counts.items() if count >= required)
    unlisted = (UNLISTED + path for pathset in pathsets for path in pathset.marked(UNLISTED))
    return Candidate.of(common, marker=True, filters=unlisted)
