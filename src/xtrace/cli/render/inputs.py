"""A run's inputs for people: in plain words, and with the lookups that every build makes in vain folded into a line."""

import os
import re
from collections import Counter
from collections.abc import Iterator

from xtrace.cli.render.process_tree import access_line
from xtrace.cli.render.terminal import Painter
from xtrace.model.access_words import PLAIN_WORDS
from xtrace.model.pathset import Kind, Pathset

# By the end of an absent file's path. This only shortens a list: the cache depends on these files as on any other.
_ROUTINE = {
    "precompiled headers": re.compile(r"\.[gp]ch$"),
    "make's built-in search": re.compile(r"/(RCS|SCCS)(/|$)|/(GNUm|m)akefile$|,v$|/s\.[^/]+$|/-l[^/]+$"),
    "Python's own search": re.compile(r"/__pycache__(/|$)|/(pyvenv\.cfg|pybuilddir\.txt)$"),
}
_NOT_YET_MADE, _FOUND_ELSEWHERE = "outputs not yet made", "names found in another folder"


def input_lines(pathset: Pathset, paint: Painter, *, in_full: bool) -> list[str]:
    """Lines for the inputs under a root. The line for the folded ones comes first, so that no cut loses it."""
    folded = {} if in_full else dict(_routine_misses(pathset))
    listed = [entry for entry in pathset.entries if entry.path.startswith("${") and entry.path not in folded]
    lines = [access_line(entry.kind, entry.path, paint, PLAIN_WORDS) for entry in listed]
    if not folded:
        return lines
    kinds = ", ".join(f"{kind} ({count})" for kind, count in Counter(folded.values()).most_common())
    return [paint(f"{PLAIN_WORDS[Kind.MISS]:<10} as usual: {kinds}; --all lists them", "dim"), *lines]


def _routine_misses(pathset: Pathset) -> Iterator[tuple[str, str]]:
    made = {output.path for output in pathset.outputs}
    found = {os.path.basename(path) for path, kind, _ in pathset.entries if kind in (Kind.READ, Kind.SYMLINK)}
    for path in (path for path, kind, _ in pathset.entries if kind is Kind.MISS and path.startswith("${")):
        if path in made:
            yield path, _NOT_YET_MADE
        elif kind := next((kind for kind, pattern in _ROUTINE.items() if pattern.search(path)), None):
            yield path, kind
        elif os.path.basename(path) in found:
            yield path, _FOUND_ELSEWHERE
