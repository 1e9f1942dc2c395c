"""Keying text relative to the roots."""

import re
from collections.abc import Iterable
from functools import lru_cache

from xtrace.model.roots import Roots

# A root counts only where a path begins: after a separator, or glued to an option as in -I/src or cl's /Fo/src.
_BEFORE = r"""((?:^|[\s=:,;"'@(<>|])(?:-[A-Za-z-]+|/(?:I|F[A-Za-z]))?)"""
_AFTER = r"""(?=$|[/\s=:,;"')<>|])"""


def real_roots(roots: Roots) -> dict[str, str]:
    """Each root's name by its folder. A root of "/" moves nowhere."""
    return {folder: name for name, folder in sorted(roots.folders.items(), reverse=True) if folder != "/"}


def relocate(texts: Iterable[str], roots: Roots) -> list[str]:
    """Put each root's name, between NULs, in place of its path. No argument or variable can hold a NUL itself."""
    names = real_roots(roots)
    texts = map(roots.hide_drawn_names, texts) if roots.drawn_names else texts
    if not names:
        return list(texts)
    places, holds_a_root = tuple(names.items()), _patterns(tuple(names))[0].search
    return [_relocated(text, places) if holds_a_root(text) else text for text in texts]


@lru_cache(maxsize=256)
def _relocated(text: str, places: tuple[tuple[str, str], ...]) -> str:
    """The steps of a build have mostly the same variables."""
    names = dict(places)
    return _patterns(tuple(names))[1].sub(lambda match: f"{match[1]}\0{names[match[2]]}\0", text)


def expand_roots(relocated: str, roots: Roots) -> str:
    """The reverse of `relocate`, in these roots. Raises XtraceError if one is not set."""
    return re.sub("\0(.*?)\0", lambda match: roots.absolute(f"${{{match[1]}}}"), relocated)


def readable(relocated: str) -> str:
    return re.sub("\0(.*?)\0", r"${\1}", relocated)


@lru_cache(maxsize=64)
def _patterns(folders: tuple[str, ...]) -> tuple[re.Pattern[str], re.Pattern[str]]:
    deepest_first = "|".join(map(re.escape, sorted(folders, key=len, reverse=True)))
    return re.compile(deepest_first), re.compile(f"{_BEFORE}({deepest_first}){_AFTER}")
