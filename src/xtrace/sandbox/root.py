"""Filling the sandbox's root folder, and seeing the files from outside as the command does."""

import filecmp
import os
from collections.abc import Sequence
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.model.paths import is_kernel_path
from xtrace.sandbox.bubblewrap import Mount
from xtrace.sandbox.copying import copy_file, copy_link, copy_tree, create_empty, walk
from xtrace.sandbox.layout import SHARED_MEMORY, Layout, Role

_FIXED_TIME_NS = 946_684_800 * 10**9
"""The start of 2000. Zip files cannot hold a time before 1980."""


class SandboxRoot:
    """The folder that becomes `/` in the sandbox, with the layout that it is filled by."""

    def __init__(self, folder: str, layout: Layout) -> None:
        self.folder, self.layout = folder, layout
        self._read_only = {path: item for path, item in layout.items() if item.is_read_only}

    def lay_out(self) -> None:
        """Create what `locate` and listings need. Read-only files are empty until `fill`, which a hit never needs."""
        os.mkdir(self.folder)
        os.chmod(self.folder, 0o755)
        for path, item in self.layout.items():
            place = self.folder + path
            if S_ISDIR(item.mode):
                os.mkdir(place)
                os.chmod(place, S_IMODE(item.mode))
            elif S_ISLNK(item.mode):
                copy_link(item.source, place)
            elif item.role == Role.EDITABLE:
                copy_file(item.source, place)
            else:
                create_empty(place)

    def fill(self) -> None:
        for path, item in self._read_only.items():
            if item.has_fixed_time:
                copy_tree(item.source, self.folder + path, _FIXED_TIME_NS)
            elif item.role == Role.COPIED and S_ISREG(item.mode):
                copy_file(item.source, self.folder + path)

    def mounts(self) -> list[Mount]:
        return [Mount(self.folder + SHARED_MEMORY, SHARED_MEMORY, writable=True)] + [
            Mount(self.folder + path if item.has_fixed_time else item.source, path)
            for path, item in self._read_only.items()
            if item.role == Role.MOUNTED
        ]

    def locate(self, path: str) -> str:
        """Where the file that the command knows by this path lies for us. A hidden one is not there."""
        if above := self._read_only_above(path):
            return self._read_only[above].source + path[len(above) :]
        return path if is_kernel_path(path) else self.folder + path

    def has_folder(self, path: str) -> bool:
        return os.path.isdir(self.locate(os.path.normpath(path)))

    def has_fixed_time(self, path: str) -> bool:
        return bool(above := self._read_only_above(path)) and self._read_only[above].has_fixed_time

    def identity(self, path: str) -> Sequence[int]:
        """Numbers that differ after any change to a path. Empty if nothing is there."""
        try:
            status = os.lstat(self.folder + path)
        except OSError:
            return []
        return [status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns]

    def tampered_inputs(self, started_ns: int) -> list[str]:
        """The read-only inputs that the command changed.

        Copies can be written to, and a mount can be moved with its folder.
        """
        changed = (path for path in self._read_only if not (now := self.identity(path)) or now[-1] > started_ns)
        return [path for path in changed if not self._was_only_linked(path)]

    def outdated_copies(self) -> list[str]:
        """The copies whose originals have changed since the layout was planned."""
        return [
            path
            for path, item in self._read_only.items()
            if (item.role == Role.COPIED or item.has_fixed_time) and _newest_ctime_ns(item.source) != item.ctime_ns
        ]

    def _was_only_linked(self, path: str) -> bool:
        """Did the file only gain a hard link? That moves its ctime too."""
        item, place = self._read_only[path], self.folder + path
        try:
            now = os.lstat(place)
            is_linked = S_ISREG(now.st_mode) and now.st_nlink > 1 and now.st_mode == item.mode
            return is_linked and filecmp.cmp(place, item.source, shallow=False)
        except OSError:
            return False

    def _read_only_above(self, path: str) -> str:
        """The read-only item that is or holds this path. Empty if there is none."""
        while path and path not in self._read_only:
            path = path.rpartition("/")[0]
        return path


def _newest_ctime_ns(top: str) -> int | None:
    try:
        return max(status.st_ctime_ns for _, status in walk(top))
    except OSError:
        return None
