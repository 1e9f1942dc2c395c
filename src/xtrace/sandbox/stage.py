"""The folder that becomes the sandbox's `/`, and through which we see the files as the command does."""

import os
from collections.abc import Iterator, Sequence
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.sandbox.bubblewrap import Mount
from xtrace.sandbox.layout import SHARED_MEMORY, Item, Layout, Role, is_kernel_path

_NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW | os.O_CLOEXEC
_CHUNK_SIZE = 1 << 30


class Stage:
    def __init__(self, root: str, layout: Layout) -> None:
        self.root, self.layout = root, layout
        self._sources = {path: item.source for path, item in layout.items() if item.is_read_only}

    def lay_out(self) -> None:
        """Enough for `locate` and for listings. Read-only files are empty until `fill`, which a hit never needs."""
        os.mkdir(self.root)
        os.chmod(self.root, 0o755)
        for path, item in self.layout.items():
            place = self.root + path
            if S_ISDIR(item.mode):
                os.mkdir(place)
                os.chmod(place, S_IMODE(item.mode))
            elif S_ISLNK(item.mode):
                os.symlink(os.readlink(item.source), place)
            elif item.role == Role.EDITABLE:
                copy_file(item.source, place)
            else:
                os.close(os.open(place, _NEW_FILE, 0o600))

    def fill(self) -> None:
        for path, item in self._copies():
            copy_file(item.source, self.root + path)

    def mounts(self) -> list[Mount]:
        mounted = [Mount(item.source, path) for path, item in self.layout.items() if item.role == Role.MOUNTED]
        return [Mount(self.root + SHARED_MEMORY, SHARED_MEMORY, writable=True), *mounted]

    def locate(self, path: str) -> str:
        """Where the file that the command knows by this path lies for us. A hidden one is not there."""
        above = path
        while above and above not in self._sources:
            above = above.rpartition("/")[0]
        if above:
            return self._sources[above] + path[len(above) :]
        return path if is_kernel_path(path) else self.root + path

    def has_folder(self, path: str) -> bool:
        return os.path.isdir(self.locate(os.path.normpath(path)))

    def identity(self, path: str) -> Sequence[int]:
        """It differs after any change. Empty if nothing is there."""
        try:
            status = os.lstat(self.root + path)
        except OSError:
            return []
        return [status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns]

    def tampered_inputs(self, started_ns: int) -> list[str]:
        """Copies can be written to, and a mount can be moved with its folder."""
        return [path for path in self._sources if not (now := self.identity(path)) or now[-1] > started_ns]

    def outdated_copies(self) -> list[str]:
        """Those whose originals have changed since the layout was planned."""
        return [path for path, item in self._copies() if _ctime_ns(item.source) != item.ctime_ns]

    def _copies(self) -> Iterator[tuple[str, Item]]:
        return ((path, item) for path, item in self.layout.items() if item.role == Role.COPIED and S_ISREG(item.mode))


def copy_file(source: str, destination: str) -> None:
    """With its mode and times, in a third of the calls that shutil makes."""
    reading = os.open(source, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK | os.O_CLOEXEC)
    try:
        status = os.fstat(reading)
        writing = os.open(destination, _NEW_FILE, 0o600)
        try:
            left = status.st_size
            while left > 0 and (sent := os.sendfile(writing, reading, None, min(left, _CHUNK_SIZE))):
                left -= sent
            os.fchmod(writing, S_IMODE(status.st_mode))
            os.utime(writing, ns=(status.st_atime_ns, status.st_mtime_ns))
        finally:
            os.close(writing)
    finally:
        os.close(reading)


def _ctime_ns(path: str) -> int | None:
    try:
        return os.lstat(path).st_ctime_ns
    except OSError:
        return None
