"""Where the files that a glob declares can lie."""

import os
import re
from collections.abc import Iterable
from typing import NamedTuple

from xtrace.model.context import Context
from xtrace.model.paths import is_within

_FIRST_WILD_PART = re.compile(r"/[^/]*[*?\[{\\]")


class GlobScope(NamedTuple):
    """A glob, split into the folder that it starts from and the pattern below that."""

    base: str
    """The absolute path up to the first wildcard, as it was spelled. Empty for the top folder."""
    pattern: str

    @classmethod
    def of(cls, glob: str, context: Context) -> "GlobScope":
        first, _, below = glob.partition("/")
        if first.startswith("${") and first.endswith("}"):
            start = context.roots.absolute(first)
        else:
            start, below = context.cwd if first else "", glob
        below = "".join(f"/{part}" for part in below.split("/") if part not in ("", "."))
        cut = wild.start() if (wild := _FIRST_WILD_PART.search(below)) else len(below)
        return cls(start.rstrip("/") + below[:cut], below[cut + 1 :])

    @property
    def is_everything(self) -> bool:
        """Does it cover all that is below its base?"""
        return self.pattern in ("", "*", "**", "**/*")

    def resolved(self) -> "GlobScope":
        """The scope with the links in its base followed.

        A link that is itself named is not followed: an earlier run may have made it, to lead anywhere.
        """
        folder, name = os.path.split(self.base)
        if self.pattern or name in ("", ".."):
            return self._replace(base=os.path.realpath(self.base or "/").rstrip("/"))
        return self._replace(base=os.path.join(os.path.realpath(folder), name))


class DeclaredOutputs:
    """The globs of a command's declared outputs, and where their files can lie."""

    def __init__(self, context: Context, scopes: Iterable[GlobScope] | None = None) -> None:
        """`scopes` are those of an earlier instance, from before the command."""
        globs = context.action.outputs
        self.scopes = list(scopes or (GlobScope.of(glob, context).resolved() for glob in globs))
        self._matchers = [context.matcher([glob]) for glob in globs]

    def covers(self, path: str) -> bool:
        pairs = zip(self.scopes, self._matchers, strict=True)
        return any(is_within(path, base) and (not pattern or matches(path)) for (base, pattern), matches in pairs)

    def may_be_in(self, folder: str) -> bool:
        return self.covers(folder) or any(
            is_within(base, folder) or (is_within(folder, base) and ("/" in pattern or "**" in pattern))
            for base, pattern in self.scopes
        )
