"""What a command left in the sandbox without declaring it. To the cache, those are temporary files."""

import os
from dataclasses import replace

from xtrace.record.run import Run
from xtrace.sandbox.declarations import DeclaredOutputs
from xtrace.sandbox.scratch import remove_tree
from xtrace.sandbox.stage import Stage


def discard_leftovers(run: Run, stage: Stage, outputs: DeclaredOutputs) -> Run:
    """The run as if it had cleaned up after itself. The stage is made to agree, since storing lists its folders."""
    paths = {run.context.roots.absolute(output.path): output for output in run.pathset.outputs}
    kept = {path for path in paths if outputs.covers(path) or path in stage.layout}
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
