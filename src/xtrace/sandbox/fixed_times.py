"""One fixed time for all of make's inputs, so that its result can be used from another checkout.

make looks at the time of every source, and those differ between checkouts. While all that exists is read-only, they
cannot tell it anything of use. The inputs are really given that time, so leaving it out of the pathset is exact.
"""

import os
from dataclasses import replace
from itertools import islice
from stat import S_ISLNK

from xtrace.model.context import Context
from xtrace.record.run import Run
from xtrace.sandbox.copying import walk
from xtrace.sandbox.layout import Layout, Role
from xtrace.sandbox.root import SandboxRoot
from xtrace.tools.programs import MAKES

# The inputs have to be copied for it.
_FILE_LIMIT = 10_000
_SIZE_LIMIT = 256 << 20


def with_fixed_times(layout: Layout, context: Context) -> Layout:
    """The layout with fixed times: for all inputs under the roots or for none, since make compares them."""
    is_make = os.path.basename(context.action.argv[0]) in MAKES
    if not is_make or any(item.role == Role.EDITABLE for item in layout.values()):
        return layout
    fixed: Layout = {}
    files = size = 0
    for path, item in layout.items():
        if item.source == path and context.roots.rooted(path) != path:
            try:
                found = dict(islice(walk(path), _FILE_LIMIT + 1))
            except OSError:
                return layout
            files, size = files + len(found), size + sum(status.st_size for status in found.values())
            if files > _FILE_LIMIT or size > _SIZE_LIMIT or not all(map(_is_readable, found.items())):
                return layout
            newest_ns = max(status.st_ctime_ns for status in found.values())
            fixed[path] = item._replace(has_fixed_time=True, ctime_ns=newest_ns)
    return layout | fixed


def without_fixed_stamps(run: Run, root: SandboxRoot) -> Run:
    """The run without stamps on the fixed times. The sizes go too, but the weak fingerprint has the inputs' content."""
    absolute = run.context.roots.absolute
    entries = tuple(
        entry._replace(stamped=False) if entry.stamped and root.has_fixed_time(absolute(entry.path)) else entry
        for entry in run.pathset.entries
    )
    return replace(run, pathset=replace(run.pathset, entries=entries))


def _is_readable(found: tuple[str, os.stat_result]) -> bool:
    path, status = found
    return S_ISLNK(status.st_mode) or os.access(path, os.R_OK)
