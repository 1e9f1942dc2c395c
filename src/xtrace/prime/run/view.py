"""What a speculative run sees: files at their real paths, with overlays applied, and none of the user's writable.

A folder that gets an overlay or an output is private, as are those above it. It holds only the members that the action
is known to use: copies of its files, and its folders mounted read-only. The rest of the machine is hidden.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.prime.outcomes import Unresolved
from xtrace.sandbox.bubblewrap import Mount
from xtrace.sandbox.copying import copy_file, copy_link, create_empty

# They hold other programs' sockets, which a read-only mount would leave open.
_ALWAYS_PRIVATE = ("/tmp", "/run", "/var/tmp")
_PROVIDED = ("/dev", "/proc")
_COPY_SIZE_LIMIT = 1 << 20


class PrivateView:
    """The file tree of one speculative run. Paths are absolute and cross no link. Raises OSError."""

    def __init__(self, root: str, umask: int, withheld: Iterable[str]) -> None:
        """`withheld` are the action's outputs, which are absent unless they are placed."""
        self.root, self._umask = root, umask
        self._withheld = set(withheld)
        self._private = {""}
        self._settled: set[str] = set()
        self._mounted: set[str] = set()
        self._name_only: set[str] = set()
        """Members of a listed folder that are there by name alone."""
        self._modes: dict[str, int] = {}
        os.mkdir(root)
        os.chmod(root, S_IMODE(os.stat("/").st_mode))
        for folder in _PROVIDED:
            os.mkdir(root + folder)
            self._settled.add(folder)
        for folder in _ALWAYS_PRIVATE:
            if os.path.isdir(folder):
                self.add_folder(os.path.realpath(folder))

    @property
    def mounts(self) -> list[Mount]:
        return [Mount(path, path) for path in sorted(self._mounted)]

    def add_folder(self, path: str, mode: int = 0) -> None:
        """Make it private, and make it up if it is not there. All such folders must come before what is shown."""
        for folder in _way_to(path):
            if folder not in self._private:
                if folder in _PROVIDED:
                    raise Unresolved(path)
                os.mkdir(self.root + folder)
                self._private.add(folder)
                self._modes[folder] = _mode_of_folder(folder) or 0o777 & ~self._umask
        if mode and not _mode_of_folder(path):
            self._modes[path] = S_IMODE(mode)

    def place_for(self, path: str) -> str:
        """Where the caller is to put what the view shows at this path."""
        self.add_folder(os.path.dirname(path))
        if path in self._settled or path in self._private:
            raise Unresolved(path)
        self._settled.add(path)
        return self.root + path

    def show(self, path: str, *, with_content: bool = True) -> None:
        """Let the real file be seen, if there is one."""
        member = self._first_off_private(path)
        if not member or member in self._settled or member in self._withheld:
            return
        self._settled.add(member)
        with suppress(FileNotFoundError):
            self._add_member(member, os.lstat(member), with_content or member != path)

    def show_members(self, folder: str) -> None:
        """Show a folder's members by name alone, unless they have been shown before."""
        with suppress(FileNotFoundError):
            for name in os.listdir(folder) if folder.rstrip("/") in self._private else ():
                self.show(os.path.join(folder, name), with_content=False)

    def hides(self, path: str) -> bool:
        """Would the real step find something here, where the view has nothing, or only a name?"""
        return bool(self.hidden_on_way_to(path)) and os.path.lexists(path)

    def hidden_on_way_to(self, path: str) -> str:
        """The first step of the way that the view does not show as it is, if that is there at all."""
        member = self._first_off_private(path)
        if not member or member in self._withheld or (member in self._settled and member not in self._name_only):
            return ""
        return member if os.path.lexists(member) else ""

    def finish(self) -> None:
        for folder, mode in reversed(self._modes.items()):
            os.chmod(self.root + folder, mode)

    def locate(self, path: str) -> str:
        member = self._first_off_private(path)
        return path if member in self._mounted or member == "/proc" else self.root + path

    def _first_off_private(self, path: str) -> str:
        """The first step on the way to a path that is no private folder. Empty if there is none."""
        end = 0
        while (end := path.find("/", end + 1)) > 0:
            if path[:end] not in self._private:
                return path[:end]
        return "" if path.rstrip("/") in self._private else path

    def _add_member(self, path: str, status: os.stat_result, with_content: bool) -> None:
        place, mode = self.root + path, status.st_mode
        if S_ISLNK(mode):
            copy_link(path, place)
        elif S_ISDIR(mode):
            os.mkdir(place)
        elif S_ISREG(mode) and with_content and status.st_size <= _COPY_SIZE_LIMIT:
            copy_file(path, place)
            return
        elif S_ISREG(mode):
            create_empty(place)
        if S_ISDIR(mode) or S_ISREG(mode):
            (self._mounted if with_content else self._name_only).add(path)
        elif not S_ISLNK(mode):  # A socket, pipe or device leads out of the view.
            self._name_only.add(path)


def _way_to(path: str) -> Iterator[str]:
    way = ""
    for name in filter(None, path.split("/")):
        if name in (".", ".."):
            raise Unresolved(path)
        yield (way := f"{way}/{name}")


def _mode_of_folder(path: str) -> int:
    """A folder's mode, or 0 if nothing is there. Raises Unresolved if something else is."""
    try:
        mode = os.lstat(path).st_mode
    except FileNotFoundError:
        return 0
    if not S_ISDIR(mode):
        raise Unresolved(path)
    return S_IMODE(mode)
