"""What a command left in the sandbox without declaring it. To the cache, those are temporary files."""

import os
from contextlib import suppress
from dataclasses import replace

from xtrace.record.run import Run
from xtrace.sandbox.copying import walk
from xtrace.sandbox.declarations import DeclaredOutputs
from xtrace.sandbox.scratch import remove_tree
from xtrace.sandbox.stage import Stage


def discard_leftovers(run: Run, stage: Stage, outputs: DeclaredOutputs) -> Run:
    """The run as if it had cleaned up after itself. The stage is made to agree, since storing lists its folders."""
    paths = {run.context.roots.absolute(output.path): output for output in run.pathset.outputs}
    kept = {path for path in paths if outputs.covers(path) or path in stage.layout}
    # An output under --ignore is not among them, but comes out all the same.
    for top in paths.keys() - kept:
        if os.path.dirname(top) not in paths and outputs.may_be_in(top):
            with suppress(OSError):
                found = (place[len(stage.root) :] for place, _ in walk(stage.root + top))
                kept.update(filter(outputs.covers, found))
    for path in list(kept):
        while (path := path.rpartition("/")[0]) and path not in kept:
            kept.add(path)
    leftovers = paths.keys() - kept
    topmost = [path for path in leftovers if os.path.dirname(path) not in leftovers]
    for path in topmost:
        folder = os.path.dirname(stage.root + path)
        if os.path.realpath(folder) == folder:
            remove_tree(stage.root + path)
    return replace(
        run,
        pathset=replace(run.pathset, outputs=tuple(output for path, output in paths.items() if path in kept)),
        temporaries=sorted([*run.temporaries, *(paths[path].path for path in topmost)]),
    )
