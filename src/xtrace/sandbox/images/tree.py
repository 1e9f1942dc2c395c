"""Writing a root file system such that nothing lands outside it, whatever the names and links that it is given."""

import os
import shutil
from contextlib import suppress
from typing import IO

from xtrace.model.errors import XtraceError

MEMBER_LIMIT = 2_000_000
SIZE_LIMIT = 100 * 1000**3
DEPTH_LIMIT = 256


class TreeWriter:
    """All belongs to the user, who can read it. Set-user-ID and set-group-ID bits are dropped."""

    def __init__(self, root: str) -> None:
        self._root = root
        self._folders = {""}
        self._files: set[str] = set()
        self._count = self._size = 0

    def folder(self, name: str, mode: int) -> None:
        path = _checked(name)
        if path not in self._folders:
            os.mkdir(self._vacate(path))
            self._folders.add(path)
        os.chmod(self._root + path, mode & 0o1777 | 0o700)

    def file(self, name: str, content: IO[bytes], size: int, mode: int, mtime_ns: int) -> None:
        self._size += size
        if self._size > SIZE_LIMIT:
            raise XtraceError(f"an image may hold up to {SIZE_LIMIT // 1000**3} GB")
        with open(self._vacate(path := _checked(name)), "xb") as file:
            shutil.copyfileobj(content, file)
            file.flush()
            os.fchmod(file.fileno(), mode & 0o777 | 0o400)
            os.utime(file.fileno(), ns=(mtime_ns, mtime_ns))
        self._files.add(path)

    def symlink(self, name: str, text: str) -> None:
        """Make a link. Any text is safe: only the sandbox follows it, where `/` is the image."""
        os.symlink(text, self._vacate(_checked(name)))

    def hard_link(self, name: str, original: str) -> None:
        path, source = _checked(name), _checked(original)
        if source not in self._files:
            raise XtraceError(f"{name!r} is a hard link to {original!r}, which is not an earlier file of the image")
        if path != source:
            os.link(self._root + source, self._vacate(path))
            self._files.add(path)

    def _vacate(self, path: str) -> str:
        """Make its folders, and remove what an earlier member put in its place."""
        self._count += 1
        if self._count > MEMBER_LIMIT:
            raise XtraceError(f"an image may have up to {MEMBER_LIMIT:,} members")
        if path in self._folders:
            raise XtraceError(f"{path[1:] or '.'!r} would replace a folder")
        self._make_parent(path.rpartition("/")[0], path)
        self._files.discard(path)
        with suppress(FileNotFoundError):
            os.unlink(self._root + path)
        return self._root + path

    def _make_parent(self, folder: str, member: str) -> None:
        if folder in self._folders:
            return
        self._make_parent(folder.rpartition("/")[0], member)
        if os.path.lexists(self._root + folder):
            raise XtraceError(f"{member[1:]!r} could escape the image through {folder[1:]!r}, which is not a folder")
        self.folder(folder[1:], 0o755)


def _checked(name: str) -> str:
    """The member's path in the image. Empty for the top."""
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if ".." in parts or (parts and name.startswith("/")):
        raise XtraceError(f"{name[:200]!r} would escape the image")
    if len(parts) > DEPTH_LIMIT or "\0" in name:
        raise XtraceError(f"{name[:80]!r} holds a NUL, or is more than {DEPTH_LIMIT} folders deep")
    return "".join(f"/{part}" for part in parts)
