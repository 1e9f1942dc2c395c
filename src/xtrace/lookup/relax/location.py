"""Where the checkout is. Two runs that agree in two places set free what differed between those places.

That is the checkout's name, the folder that holds it, or both. What the run sought in the folders above is then sought
above the new checkout too. What it used beside the checkout, as through `../lib`, must lie in the same direction.
"""

import glob
import os
from collections.abc import Collection

from xtrace.lookup.candidate import ABOVE, SAME_DIRECTION, SAME_NAME, SAME_PARENT
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.relax.draft import CandidateBuilder, IsIrrelevant
from xtrace.model.paths import folders_above
from xtrace.model.pathset import Entry, Kind
from xtrace.record.run import Run

# No checkout is taken to reach these by `..`.
_SYSTEM = frozenset(
    f"/{name}"
    for name in ("bin", "dev", "etc", "lib", "lib32", "lib64", "nix", "opt", "proc", "run", "sbin", "sys", "usr", "var")
)


class Location:
    """What ties one run to the place of its checkout."""

    def __init__(self, run: Run, texts: Collection[str], *, climbs: bool) -> None:
        """`texts` are the outputs that hold the workspace's path as text. If the result `climbs`, its depth counts."""
        self._workspace, self._texts, self._climbs = run.context.roots.workspace, texts, climbs
        self._above = set(folders_above(self._workspace))
        self._neighbours: set[str] = set()
        """The members of the folders above that the run used, or used something in."""
        self._sought: set[str] = set()
        self._is_listed = False
        for path, kind, stamped in run.pathset.entries:
            if path in self._above:
                self._is_listed |= kind == Kind.ENUMERATE or stamped
            elif path[0] == "/" and (member := self._member(path)) not in _SYSTEM:
                is_absent = kind == Kind.MISS and not os.path.lexists(member)
                (self._sought if is_absent else self._neighbours).add(member)
        written = (self._member(path) for path, _ in run.pathset.outputs if path[0] == "/")
        self._neighbours.update(member for member in written if member not in _SYSTEM)
        starts = {run.context.roots.rooted(folder) for folder in (self._workspace, run.context.cwd)}
        first_tried = {os.path.basename(e.path) for e in run.pathset.entries if os.path.dirname(e.path) in starts}
        self._names = {*map(os.path.basename, self._sought), *first_tried & {*map(os.path.basename, self._neighbours)}}

    def conditions(self) -> dict[str, str]:
        parent, name = os.path.split(self._workspace)
        return {
            "name": name,
            "parent": parent,
            **{f"direction {path}": str(len(self._above)) for path in self._neighbours},
            # Only a path of another length shows that no offset or padding depends on it.
            **{f"text {path}": str(len(self._workspace)) for path in self._texts},
        }

    def relax(self, draft: CandidateBuilder, allows: IsIrrelevant) -> bool:
        """Unpin the parts of the checkout's path that are allowed to go free. Returns whether any was."""
        is_portable = not self._is_listed and all(allows(f"text {path}") for path in self._texts)
        if not (is_portable and (allows("name") or allows("parent"))):
            return False
        draft.facts &= ~Facts.LOCATION
        draft.filters.update(mark for name, mark in (("name", SAME_NAME), ("parent", SAME_PARENT)) if not allows(name))
        draft.filters.update(SAME_DIRECTION + path for path in self._neighbours if not allows(f"direction {path}"))
        draft.filters.update([SAME_DIRECTION + "/"] if self._climbs else [])
        draft.filters.update(ABOVE + glob.escape(name) for name in self._names)
        for path in [path for path in draft.entries if path[0] == "/"]:
            if path in self._above or self._member(path) in self._sought - self._neighbours:
                del draft.entries[path]
        draft.entries["/"] = Entry("/", Kind.PROBE)
        return True

    def _member(self, path: str) -> str:
        """The place on the way to a path where that way parts from the way to the workspace."""
        return next(place for place in (path, *folders_above(path)) if os.path.dirname(place) in self._above)
