"""Rooted paths: `${ROOT}/a.c` names the same file in every checkout."""

import re
from collections.abc import Iterable, Mapping, Sequence

from xtrace.model.errors import XtraceError

WORKSPACE = "ROOT"
ROOT_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")


class Roots:
    """Named folders, given as real absolute paths. A path belongs to the deepest root that holds it."""

    drawn_names: tuple[str, ...] = ()
    """Only a configure check has any; see drawn_names.py."""

    def __init__(self, folders: Mapping[str, str]) -> None:
        self.folders = dict(folders)
        # A root of "/" would relocate the whole system, so it names nothing.
        named = [(f"${{{name}}}", folder) for name, folder in sorted(folders.items()) if folder != "/"]
        named.sort(key=lambda pair: -len(pair[1]))
        self.deepest_first = named
        """Each root's label, such as `${ROOT}`, and its folder."""
        self._prefixes = [(label, folder, folder + "/") for label, folder in named]

    @property
    def workspace(self) -> str:
        return self.folders[WORKSPACE]

    def hide_drawn_names(self, text: str) -> str:
        return text

    def show_drawn_names(self, text: str) -> str:
        return text

    def rooted(self, path: str) -> str:
        """Name a real absolute path by its root. A path under none stays as it is."""
        for label, folder, prefix in self._prefixes:
            if path.startswith(prefix) or path == folder:
                return label + path[len(folder) :]
        return path

    def all_rooted(self, paths: Sequence[str]) -> list[str]:
        """What `rooted` gives for each path, several times faster."""
        joined = "\0".join(["", *paths, ""])
        for label, folder, prefix in self._prefixes:
            joined = joined.replace(f"\0{prefix}", f"\0{label}/")
            while f"\0{folder}\0" in joined:
                joined = joined.replace(f"\0{folder}\0", f"\0{label}\0")
        return joined.split("\0")[1:-1]

    def all_absolute(self, paths: Iterable[str]) -> list[str]:
        """`absolute` of each path, several times faster."""
        joined = "\0".join(["", *paths, ""])
        for label, folder, prefix in self._prefixes:
            joined = joined.replace(f"\0{label}/", f"\0{prefix}")
            if "$" in joined:
                joined = joined.replace(f"\0{label}\0", f"\0{folder}\0")
        replaced = joined.split("\0")[1:-1]
        return [self.absolute(path) if path[:1] == "$" else path for path in replaced] if "$" in joined else replaced

    def absolute(self, rooted: str) -> str:
        if not rooted.startswith("${"):
            return rooted
        name, _, rest = rooted[2:].partition("}")
        if name not in self.folders:
            raise XtraceError(f"{rooted!r} is under the root {name}, which is not set; add --root {name}=DIR")
        return self.folders[name].rstrip("/") + rest or "/"
