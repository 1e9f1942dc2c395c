"""Searches in the folders above the workspace, as for the nearest package.json.

Some tools list each of those folders rather than ask for a name. /tmp changes all the time, so such a listing is pinned
only by the members that may matter, much as BuildXL's search path filters do.
"""

import glob
import os
from collections import defaultdict
from dataclasses import replace

from xtrace.model.paths import folders_above
from xtrace.model.pathset import Entry, Kind
from xtrace.record.run import Run

# A tool that finds a name in no listing never shows that it wanted it. These are the shapes of such names.
_SETTINGS = ("*config*", "*.toml", "package.json", "node_modules", ".*rc", ".*rc.*", ".*ignore", ".pnp.*")


def without_search_listings(run: Run) -> tuple[Run, set[str]]:
    """The run with those listings as probes, and globs for the members that are pinned in their place."""
    above = set(folders_above(run.context.roots.workspace))
    # One listing, of the top folder, does not show a search.
    if len(above) < 2 or not above <= {entry.path for entry in run.pathset.entries if entry.kind == Kind.ENUMERATE}:
        return run, set()
    listed: defaultdict[int, set[str]] = defaultdict(set)
    for process, op, path in run.accesses:
        if op == Kind.ENUMERATE:
            listed[process].add(path)
    searchers = {process for process, folders in listed.items() if folders & above}
    if not all(_only_searched(run, process, listed[process], above) for process in searchers):
        return run, set()
    places = {*above, run.context.roots.rooted(run.context.roots.workspace), run.context.roots.rooted(run.context.cwd)}
    used = {path for process, _, path in run.accesses if process in searchers and os.path.dirname(path) in places}
    names = {glob.escape(os.path.basename(path)) for path in used - above}
    entries = [Entry(e.path, Kind.PROBE, e.stamped) if e.path in above else e for e in run.pathset.entries]
    return replace(run, pathset=replace(run.pathset, entries=tuple(entries))), {*names, *_SETTINGS}


def _only_searched(run: Run, process: int, listed: set[str], above: set[str]) -> bool:
    """Were the listings a mere search? That goes all the way up, was not asked for, and enters no other folder."""
    program = run.processes[process]
    named = {os.path.normpath(os.path.join(program.cwd, word)) for word in program.argv[1:]}
    beside = {folder for folder in listed - above if os.path.dirname(folder) in above}
    return above <= listed and not named & above and not beside
