"""How the filters of a stored pathset change what its entries pin. candidate.py says what each mark means."""

import os
import re
import time
from collections.abc import Callable, Iterator

from xtrace.lookup.candidate import (
    ABOVE,
    ANY_TIME,
    EXACT_ORDER,
    SAME_DIRECTION,
    SAME_MONTH,
    SAME_NAME,
    SAME_PARENT,
    UNLISTED,
    Candidate,
)
from xtrace.lookup.observe.above import found_above
from xtrace.model.months import months_at

_MTIME = re.compile(r"\d+ (\d*)@(-?\d+)")
_INSTALLED = re.compile(r"/(node_modules|site-packages)/")


def apply_filters(candidate: Candidate, pins: list[str], workspace: str, locate: Callable[[str], str]) -> None:
    _leave_out_members(candidate, pins)
    _replace_times_by_order(candidate, pins)
    if "/" in candidate:
        pins[candidate.paths.index("/")] += "\n".join(_surroundings(candidate, workspace, locate))


def _leave_out_members(candidate: Candidate, pins: list[str]) -> None:
    unlisted = set(candidate.marked(UNLISTED))
    folders = set(map(os.path.dirname, unlisted))
    for index, (path, code) in enumerate(zip(candidate.paths, candidate.codes, strict=True)) if folders else ():
        if code in "eE" and path in folders and " " in pins[index]:
            mode, details, members = pins[index].split(" ", 2)
            kept = [member for member in members.split("/") if os.path.join(path, member[1:]) not in unlisted]
            pins[index] = f"{mode} {details} {'/'.join(kept)}"


def _replace_times_by_order(candidate: Candidate, pins: list[str]) -> None:
    """A clone writes files in the order of their paths, but which share a tick of the clock varies. An installer
    keeps no order at all. So unless the run is known to compare times, ties and installed packages do not count.
    """
    if not (free := set(candidate.marked(ANY_TIME))):
        return
    paths, is_exact = candidate.paths, EXACT_ORDER in candidate.filters
    stamps = {i: found for i, code in enumerate(candidate.codes) if code.isupper() and (found := _MTIME.match(pins[i]))}
    places = {
        index: (int(found[2]), 0 if is_exact else index)
        for index, found in stamps.items()
        if is_exact or (found[1] and paths[index][0] == "$" and not _INSTALLED.search(paths[index]))
    }
    ranks = {place: rank for rank, place in enumerate(sorted(set(places.values())))}
    dated, now_ns = set(candidate.marked(SAME_MONTH)), time.time_ns()
    for index, found in stamps.items():
        # A file from the future would be newer than what the run writes. To make, so is one from before 1970.
        if paths[index] in free and 0 <= int(found[2]) <= now_ns:
            rank = ranks[places[index]] if index in places else ""
            month = months_at(int(found[2])) if paths[index] in dated else ""
            pins[index] = f"{pins[index][: found.start(2)]}{rank}{month}{pins[index][found.end(2) :]}"


def _surroundings(candidate: Candidate, workspace: str, locate: Callable[[str], str]) -> Iterator[str]:
    if globs := candidate.marked(ABOVE):
        yield from found_above(workspace, globs, locate)
    parent, name = os.path.split(workspace)
    yield from (f"={text}" for mark, text in ((SAME_NAME, name), (SAME_PARENT, parent)) if mark in candidate.filters)
    yield from (f"={os.path.relpath(path, workspace)}" for path in candidate.marked(SAME_DIRECTION))
