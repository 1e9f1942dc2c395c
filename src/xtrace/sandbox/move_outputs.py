"""Moving the declared outputs out. They are found by walking the root folder, so nothing rests on the trace."""

import errno
import os
from collections.abc import Container, Iterator
from contextlib import suppress
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.lookup.restore.staging import temporary_name
from xtrace.model.errors import XtraceError
from xtrace.sandbox.copying import copy_file, copy_link
from xtrace.sandbox.declarations import DeclaredOutputs
from xtrace.sandbox.layout import Role
from xtrace.sandbox.root import SandboxRoot


class OutputMover:
    """Moves the outputs of one command to their real places. It follows no link, inside or outside."""

    def __init__(self, root: SandboxRoot, outputs: DeclaredOutputs, untouched: Container[str]) -> None:
        """`untouched` are the editable inputs that the command left alone."""
        self._root, self._outputs, self._untouched = root, outputs, untouched
        self._found: dict[str, os.stat_result] = {}
        self._ready = {""}
        self._made: set[str] = set()

    def move(self) -> None:
        path = ""
        try:
            self._found = dict(self._walk())
            for path in reversed(self._root.layout):
                self._remove_if_deleted(path)
            for path, status in self._found.items():
                if self._outputs.covers(path) and path not in self._untouched:
                    self._deliver(path, status)
            for path in reversed(self._found):
                self._finish_folder(path)
        except OSError as error:
            raise XtraceError(f"cannot bring {path or 'the outputs'} out of the sandbox: {error.strerror}") from None

    def _walk(self) -> Iterator[tuple[str, os.stat_result]]:
        """The paths in the root folder that are not read-only, each folder before its members."""
        folders = [""]
        for folder in folders:
            for name in os.listdir(self._root.folder + folder):
                path = f"{folder}/{name}"
                if (item := self._root.layout.get(path)) and item.is_read_only:
                    continue
                status = os.lstat(self._root.folder + path)
                yield path, status
                if S_ISDIR(status.st_mode) and self._outputs.may_be_in(path):
                    if status.st_mode & 0o700 != 0o700:
                        os.chmod(self._root.folder + path, 0o700)
                    folders.append(path)

    def _remove_if_deleted(self, path: str) -> None:
        role = self._root.layout[path].role
        found, folder = self._found.get(path), os.path.dirname(path)
        if role == Role.EDITABLE and not found and os.path.realpath(folder) == folder:
            with suppress(FileNotFoundError):
                os.unlink(path)
        elif role == Role.FOLDER and not (found and S_ISDIR(found.st_mode)) and self._outputs.covers(path):
            with suppress(OSError):  # It may hold what the command could not see.
                os.rmdir(path)

    def _deliver(self, path: str, status: os.stat_result) -> None:
        if S_ISDIR(status.st_mode):
            self._make_folder(path)
        elif S_ISREG(status.st_mode) or S_ISLNK(status.st_mode):
            self._make_folder(path.rpartition("/")[0])
            _move(self._root.folder + path, path, status)

    def _make_folder(self, path: str) -> None:
        if path in self._ready:
            return
        self._make_folder(path.rpartition("/")[0])
        if os.path.islink(path) or not os.path.isdir(path):
            if self._outputs.covers(path):
                with suppress(FileNotFoundError):
                    os.unlink(path)
            self._create_folder(path)
        self._ready.add(path)

    def _create_folder(self, path: str) -> None:
        try:
            os.mkdir(path, S_IMODE(self._found[path].st_mode) | 0o700)
            self._made.add(path)
        except FileExistsError:  # Another step of the build may have been quicker.
            if not S_ISDIR(os.lstat(path).st_mode):
                raise NotADirectoryError(errno.ENOTDIR, f"{path} is a file or a link outside it") from None

    def _finish_folder(self, path: str) -> None:
        status, laid = self._found[path], self._root.layout.get(path)
        was_chmodded = path in self._ready and laid and laid.mode != status.st_mode and self._outputs.covers(path)
        if path in self._made or was_chmodded:
            os.chmod(path, S_IMODE(status.st_mode))
        if path in self._made:
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def _move(source: str, destination: str, status: os.stat_result) -> None:
    """Move a file so that the destination is replaced at once, also from another file system."""
    try:
        os.replace(source, destination)
        return
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
    temporary = temporary_name(os.path.dirname(destination))
    try:
        (copy_link if S_ISLNK(status.st_mode) else copy_file)(source, temporary)
        os.replace(temporary, destination)
    except OSError:
        with suppress(OSError):
            os.unlink(temporary)
        raise
