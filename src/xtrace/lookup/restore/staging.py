"""Files that are written out of sight and then appear at once."""

import io
import os
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, BinaryIO

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

_HOLE = bytes(64 << 10)


def temporary_name(folder: str) -> str:
    return f"{folder}/.xtrace-{os.urandom(8).hex()}"


class StagedFile:
    """A file being restored. If it can be nameless, even `kill -9` leaves nothing, but it holds a descriptor open."""

    def __init__(self, folder: str, *, nameless: bool, sparse: bool = False) -> None:
        self._sparse = sparse
        self._descriptor: int | None = None
        if nameless:
            with suppress(OSError):
                descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o600)
                self._descriptor, self._path = descriptor, f"/proc/self/fd/{descriptor}"
                return
        self._path = temporary_name(folder)
        os.close(os.open(self._path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))

    def open(self) -> BinaryIO:
        if self._descriptor is None:
            return rewrite(os.open(self._path, os.O_WRONLY | os.O_NOFOLLOW), closefd=True, sparse=self._sparse)
        return rewrite(self._descriptor, closefd=False, sparse=self._sparse)

    def edit(self, change: Callable[[bytes], bytes]) -> None:
        with open(self._path, "rb") as file:
            changed = change(file.read())
        with self.open() as file:
            file.write(changed)

    def publish(self, path: str, mode: int) -> None:
        os.chmod(self._path if self._descriptor is None else self._descriptor, mode)
        if self._descriptor is None:
            os.replace(self._path, path)
        else:
            # Python only asks for AT_SYMLINK_FOLLOW when it is given a folder, which an absolute path overrides.
            place(path, lambda name: os.link(self._path, name, src_dir_fd=self._descriptor))

    def publish_exclusively(self, path: str, mode: int) -> bool:
        """Give the file a name that must be free.

        Raises FileExistsError if it is not. False on a file system without hard links.
        """
        os.chmod(self._path if self._descriptor is None else self._descriptor, mode)
        try:
            os.link(self._path, path, src_dir_fd=self._descriptor)
        except PermissionError:
            return False
        if self._descriptor is None:
            os.unlink(self._path)
        return True

    def discard(self) -> None:
        if self._descriptor is None:
            with suppress(OSError):
                os.unlink(self._path)
        else:
            os.close(self._descriptor)


class _SparseWriter(io.BufferedWriter):
    """A writer that seeks over runs of zeros, and so leaves holes."""

    def write(self, data: "ReadableBuffer", /) -> int:
        content = bytes(data)
        for start in range(0, len(content), len(_HOLE)):
            if (piece := content[start : start + len(_HOLE)]) == _HOLE[: len(piece)]:
                self.seek(len(piece), os.SEEK_CUR)
            else:
                super().write(piece)
        return len(content)

    def close(self) -> None:
        try:
            if not self.closed:
                self.truncate()  # A hole at the end counts only once the size covers it.
        finally:
            super().close()


def rewrite(descriptor: int, *, closefd: bool, sparse: bool = False) -> BinaryIO:
    """Open for writing from the start. ext4 flushes a truncated file on closing, so an empty one is not truncated."""
    if os.lseek(descriptor, 0, os.SEEK_END):
        os.ftruncate(descriptor, os.lseek(descriptor, 0, os.SEEK_SET))
    if sparse:
        return _SparseWriter(io.FileIO(descriptor, "w", closefd=closefd))
    return open(descriptor, "wb", closefd=closefd)


def place(path: str, create: Callable[[str], None]) -> None:
    """Create something at a path, atomically replacing the file that may be there."""
    try:
        create(path)
    except FileExistsError:
        temporary = temporary_name(os.path.dirname(path))
        create(temporary)
        try:
            os.replace(temporary, path)
        except OSError:
            os.unlink(temporary)
            raise
