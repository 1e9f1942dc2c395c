"""Globs for inputs, outputs and ignored paths: relative to the working directory, absolute, or rooted.

A glob that matches a folder covers all that is in it. Its own text always counts too, so `[id].js` names that file.
"""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

from xtrace.model import limits
from xtrace.model.errors import XtraceError
from xtrace.model.roots import Roots

LENGTH_LIMIT = 4096
ALTERNATIVE_LIMIT = 1000

_WILDCARD = re.compile(r"[*?\[{\\]")
_ROOT = re.compile(r"\$\{[^}/]*\}(?=/|\Z)")


class _Glob(NamedTuple):
    base: str
    """Absolute, and taken literally. Empty for the top folder."""
    pattern: str
    """Relative to the base. Empty if the glob has no wildcard."""

    @property
    def literal(self) -> str:
        return f"{self.base}/{self.pattern}" if self.pattern else self.base


def matcher(globs: Iterable[str], cwd: str, roots: Roots) -> Callable[[str], bool]:
    """A test for real absolute paths."""
    parsed = _parse_all(globs, cwd, roots)
    return _compile(frozenset(_Glob(base, glob.pattern) for glob in parsed for base in _spellings(glob.base)))


def expand(globs: Iterable[str], cwd: str, roots: Roots) -> set[str]:
    """The absolute paths of the files and links that are covered now. Wildcards do not lead through links."""
    found: set[str] = set()
    for glob in _parse_all(globs, cwd, roots):
        if os.path.isdir(glob.base or "/"):
            depth = None if "**" in glob.pattern else glob.pattern.count("/") + 1
            found.update(_files(glob.base, _compile(frozenset([glob])), depth))
        elif not glob.pattern and os.path.lexists(glob.base):
            found.add(glob.base)
    return found


def check_wildcard_count(globs: Iterable[str]) -> None:
    patterns = filter(_WILDCARD.search, (_ROOT.sub("", glob[:LENGTH_LIMIT], 1) for glob in globs))
    if any(count > limits.WILDCARD_GLOBS for count in accumulate(map(_count_alternatives, patterns))):
        raise XtraceError(f"the limit is {limits.WILDCARD_GLOBS:,} globs with wildcards, with braces expanded")


def _parse_all(globs: Iterable[str], cwd: str, roots: Roots) -> list[_Glob]:
    check_wildcard_count(globs := list(globs))
    return [_parse(glob, cwd, roots) for glob in globs]


@lru_cache(maxsize=256)
def _count_alternatives(pattern: str) -> int:
    if "{" not in pattern:
        return 1
    from bracex import iexpand

    try:
        return sum(1 for _ in iexpand(pattern, keep_escapes=True, limit=ALTERNATIVE_LIMIT))
    except Exception as error:  # bracex does not export its own.
        raise XtraceError(f"the glob {pattern[:80]!r} cannot be used: {error}") from None


def _parse(glob: str, cwd: str, roots: Roots) -> _Glob:
    if not glob or "\0" in glob or len(glob) > LENGTH_LIMIT:
        raise XtraceError(f"a glob must have 1 to {LENGTH_LIMIT} characters and no NUL, unlike {glob[:80]!r}")
    root = _ROOT.match(glob)
    start = roots.absolute(root[0]) if root else "/" if glob.startswith("/") else cwd
    parts = [part for part in glob[root.end() if root else 0 :].split("/") if part not in ("", ".")]
    fixed = next((index for index, part in enumerate(parts) if _WILDCARD.search(part)), len(parts))
    if ".." in parts[fixed:]:
        raise XtraceError(f"the glob {glob!r} has '..' after a wildcard")
    base = start
    for part in parts[:fixed]:
        base = os.path.dirname(os.path.realpath(base)) if part == ".." else os.path.join(base, part)
    return _Glob(base.rstrip("/"), "/".join(parts[fixed:]))


def _spellings(base: str) -> set[str]:
    """The real paths that a glob's base may stand for.

    Paths are recorded without links, but a glob may be written through one, or name one.
    """
    folder, _, name = base.rpartition("/")
    return {base, os.path.realpath(base), os.path.join(os.path.realpath(folder or "/"), name)} if base else {base}


@lru_cache(maxsize=256)
def _compile(globs: frozenset[_Glob]) -> Callable[[str], bool]:
    literals = tuple(f"{glob.literal}/" for glob in globs)
    patterns = [(f"{glob.base}/", _translate(glob.pattern)) for glob in globs if glob.pattern]

    def covers(path: str) -> bool:
        return f"{path}/".startswith(literals) or any(
            path.startswith(base) and pattern.match(path[len(base) :]) for base, pattern in patterns
        )

    return covers if globs else lambda _: False


@lru_cache(maxsize=256)
def _translate(pattern: str) -> re.Pattern[str]:
    from wcmatch import glob

    flags = glob.GLOBSTAR | glob.DOTGLOB | glob.BRACE
    try:
        parts = [glob.translate(p, flags=flags, limit=ALTERNATIVE_LIMIT)[0] for p in (pattern, f"{pattern}/**")]
        return re.compile("|".join(parts[0] + parts[1]))
    except Exception as error:  # wcmatch and bracex do not export theirs.
        raise XtraceError(f"the glob {pattern[:80]!r} cannot be used: {error}") from None


def _files(top: str, covers: Callable[[str], bool], depth: int | None) -> Iterator[str]:
    """The files below `top` that a glob covers. `depth` is how many levels down a match can begin."""
    pending = [(top, 1)]
    while pending:
        folder, level = pending.pop()
        try:
            with os.scandir(folder or "/") as listing:
                members = [(f"{folder}/{member.name}", member.is_dir(follow_symlinks=False)) for member in listing]
        except OSError:
            continue  # The command cannot list it either, and what it does read there is in its pathset.
        for path, is_folder in members:
            if is_folder and (depth is None or level < depth or covers(path)):
                pending.append((path, level + 1))
            elif not is_folder and covers(path):
                yield path
