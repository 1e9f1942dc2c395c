"""The smallest root file system in which a recorded command finds all that it found then."""

import io
import os
from collections.abc import Callable
from stat import S_IFMT, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.model.pathset import Kind
from xtrace.record.run import Run
from xtrace.sandbox.environment import HOME, TMPDIR
from xtrace.sandbox.images.tree import TreeWriter
from xtrace.sandbox.layout import KERNEL_FOLDERS

_NOT_PACKED = (*KERNEL_FOLDERS, HOME, TMPDIR)


def pack(run: Run, source: str, root: str, progress: Callable[[int], None]) -> None:
    """Copy what a run used into `root`.

    `source` is the root file system that the command ran in, or empty for the machine's own.
    """
    if run.incomplete:
        raise XtraceError(f"the run's trace is incomplete, so an image would lack files: {run.incomplete[0]}")
    workspace, tree = run.context.roots.workspace, TreeWriter(root)
    kinds = {
        path: kind
        for path, kind, _ in run.pathset.entries
        if path.startswith("/") and kind != Kind.MISS
        if not is_within(workspace, path.rstrip("/")) and not any(is_within(path, folder) for folder in _NOT_PACKED)
    }
    if not kinds:
        raise XtraceError("the run used no file outside the workspace, so there is nothing to pack")
    for done, (path, kind) in enumerate(kinds.items(), 1):
        status = _unchanged_status(path, source, run)
        _add(tree, path, source, status, with_content=True)
        if kind == Kind.ENUMERATE and S_ISDIR(status.st_mode):
            for member in {f"{path}/{name}" for name in os.listdir(source + path)} - kinds.keys():
                _add(tree, member, source, os.lstat(source + member), with_content=False)
        progress(done)


def _unchanged_status(path: str, source: str, run: Run) -> os.stat_result:
    try:
        status = os.lstat(source + path)
    except OSError as error:
        raise XtraceError(f"cannot pack {path}: {error.strerror}; run the command again") from None
    before = run.before.get(path)
    is_other_type = before and S_IFMT(before.mode) != S_IFMT(status.st_mode)
    if is_other_type or (not S_ISDIR(status.st_mode) and not source and status.st_ctime_ns > run.started_ns):
        raise XtraceError(f"{path} has changed since the run began; run the command again")
    return status


def _add(tree: TreeWriter, path: str, source: str, status: os.stat_result, *, with_content: bool) -> None:
    """Copy one path into the image. A file that was only seen in a listing needs no more than its name."""
    name, mode = path[1:], status.st_mode
    if S_ISDIR(mode):
        tree.folder(name, mode)
    elif S_ISLNK(mode):
        tree.symlink(name, os.readlink(source + path))
    elif S_ISREG(mode) and with_content and os.access(source + path, os.R_OK):
        with open(source + path, "rb") as content:
            tree.file(name, content, status.st_size, mode, status.st_mtime_ns)
    elif S_ISREG(mode):
        tree.file(name, io.BytesIO(), 0, mode, status.st_mtime_ns)
