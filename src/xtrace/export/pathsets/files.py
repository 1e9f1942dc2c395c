"""The input files as a list for tar and rsync. It names no folders, since both would copy all that is in them."""

import os
from typing import BinaryIO

from xtrace.export.request import ExportRequest, file_entries
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.model.pathset import Kind

# At the start of a line, tar takes a dash for an option and drops spaces, and rsync takes # and ; for a comment.
_MISREAD_FIRST = ("-", "#", ";", " ", "\t")


def write_files(request: ExportRequest, file: BinaryIO) -> None:
    paths = [path for path, kind, _ in file_entries(request.run) if _is_file(path, kind)]
    if not request.absolute:
        workspace = request.run.context.roots.workspace
        paths = [_relative(path, workspace) for path in paths if is_within(path, workspace)]
    if not request.null and (broken := [path for path in paths if "\n" in path or "\r" in path]):
        raise XtraceError(f"{broken[0]!r} does not fit on a line; add --null")
    file.writelines(os.fsencode(path) + (b"\0" if request.null else b"\n") for path in paths)


def _is_file(path: str, kind: Kind) -> bool:
    """Is the entry a file to be listed? One that the command removed or renamed is no longer there to be copied."""
    return kind is not Kind.MISS and (os.path.islink(path) or os.path.isfile(path))


def _relative(path: str, workspace: str) -> str:
    relative = os.path.relpath(path, workspace)
    return f"./{relative}" if relative.startswith(_MISREAD_FIRST) else relative
