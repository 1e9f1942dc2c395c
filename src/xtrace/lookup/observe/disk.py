"""What each pathset entry pins, read from the disk."""

import errno
import os
import time
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import filterfalse, repeat
from operator import itemgetter
from stat import S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple, TypeAlias

from xtrace.lookup.candidate import AbsolutePaths, Candidate
from xtrace.lookup.observe.filters import apply_filters
from xtrace.lookup.observe.identity import SYSTEM_FOLDERS, describe_identity
from xtrace.lookup.observe.kernel_files import KERNEL_FOLDERS, digest_kernel_file
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import ERROR, MODE, MTIME, SIZE, Stamp, Status, is_young, stamp_of, status_all
from xtrace.lookup.observe.wine import wine_pins
from xtrace.model.context import Context
from xtrace.model.digest import Digest

Members: TypeAlias = dict[str, int]
"""A folder's members: the file type bits by name."""

MISSING = "ENOENT"
UNREADABLE, _CHANGING = _NO_CONTENT = "unreadable", "changing"


class ObservedPathset(NamedTuple):
    """A candidate, with what each of its entries pins on one disk."""

    candidate: Candidate
    pins: list[str]
    """One for each entry: its mode in octal, then its stamp if stamped, then its content, members or link text."""
    linked_folders: list[str]
    """Folders on the way to an entry that have become links."""


class Disk:
    """The file system as one lookup sees it. Each path is examined once."""

    def __init__(self, context: Context, memo: DigestMemo) -> None:
        self.context = context
        self.memo = memo
        self._began_ns = time.time_ns()
        self._statuses: dict[str, Status] = {}
        self._contents: dict[str, str] = {}
        self._wine_pins: dict[str, str] = {}

    def observe(self, candidate: Candidate) -> ObservedPathset:
        absolute = candidate.absolute_paths(self.context.roots)
        return self._observe(candidate, absolute, self.statuses(absolute.paths + absolute.folders))

    def match(self, candidate: Candidate) -> ObservedPathset | None:
        """Observe a candidate, or return None before reading anything if a path that it missed exists now."""
        absolute = candidate.absolute_paths(self.context.roots)
        statuses = self.statuses(absolute.paths + absolute.folders)
        if not all(map(itemgetter(0), candidate.having_code("m", statuses))):  # That byte holds the error.
            return None
        return self._observe(candidate, absolute, statuses)

    def statuses(self, paths: Sequence[str]) -> list[Status]:
        known = self._statuses
        new = list(filterfalse(known.__contains__, paths)) if known else paths
        statuses = status_all(list(map(self.locate, new)) if self.context.locate else new)
        known.update(zip(new, statuses, strict=True))
        return statuses if len(new) == len(paths) else list(map(known.__getitem__, paths))

    def stamps(self, paths: Sequence[str]) -> list[Stamp]:
        return list(map(stamp_of, self.statuses(paths)))

    def locate(self, path: str) -> str:
        locate = self.context.locate
        if not locate or (path.startswith((*KERNEL_FOLDERS, "/dev/")) and not f"{path}/".startswith("/dev/shm/")):
            return path
        return locate(path)

    def stamp(self, path: str) -> Stamp:
        return stamp_of(self._statuses.get(path) or self.statuses([path])[0])

    def digest(self, path: str, stamp: Stamp) -> Digest:
        if path.startswith(KERNEL_FOLDERS):
            return digest_kernel_file(path, self.context.host)
        return self.memo.digest(self.locate(path), stamp)

    def members(self, path: str) -> Members:
        with os.scandir(self.locate(path)) as members:
            return {m.name: S_IFREG if m.is_file(follow_symlinks=False) else _other_type(m) for m in members}

    def names_in(self, folder: str) -> list[str]:
        """A folder's members, in the order of its listing. Empty if it cannot be listed."""
        try:
            return os.listdir(self.locate(folder))
        except OSError:
            return []

    def ask_wine(self, entries: Sequence[str]) -> dict[str, str]:
        return wine_pins(entries, self.context, self.names_in)

    def link_text(self, path: str) -> str:
        return os.readlink(self.locate(path))

    def identity(self, path: str) -> str:
        return describe_identity(self.locate(path))

    def unignored(self, folder: str, names: Iterable[str]) -> list[str]:
        if not self.context.action.ignore:
            return list(names)
        return [name for name in names if not self._is_ignored(os.path.join(folder, name))]

    @cached_property
    def _is_ignored(self) -> Callable[[str], bool]:
        return self.context.matcher(self.context.action.ignore)

    def _observe(self, candidate: Candidate, absolute: AbsolutePaths, statuses: list[Status]) -> ObservedPathset:
        paths, codes = absolute.paths, candidate.codes
        pins = list(map(self.memo.pins.get, zip(codes, statuses, strict=False), repeat("")))
        if not all(pins):
            pins = [pin or self._pin(codes[index], paths[index], statuses[index]) for index, pin in enumerate(pins)]
        if candidate.filters:
            apply_filters(candidate, pins, self.context.roots.workspace, self.locate)
        if wine_entries := candidate.wine_entries:
            self._wine_pins |= self.ask_wine([path for path in wine_entries if path not in self._wine_pins])
            for path, index in wine_entries.items():
                pins[index] = self._wine_pins[path]
        on_the_way = zip(absolute.folders, map(stamp_of, statuses[len(paths) :]), strict=True)
        return ObservedPathset(candidate, pins, [folder for folder, stamp in on_the_way if S_ISLNK(stamp[MODE])])

    def _pin(self, code: str, path: str, status: Status) -> str:
        stamp = stamp_of(status)
        mode = stamp[MODE]
        stamped = self._details(path, stamp) if code.isupper() and mode else ""
        content = "" if code in "pPmM" else self._contents.get(path) or self._content(code.lower(), path, stamp)
        pin = errno.errorcode[stamp[ERROR]] if stamp[ERROR] else f"{mode:o} {stamped} {content}"
        # A listing also depends on the action's ignore globs.
        follows_from_stamp = code not in "eE" and content not in _NO_CONTENT and not path.startswith(KERNEL_FOLDERS)
        if follows_from_stamp and not is_young(stamp, self._began_ns):
            self.memo.remember_pin(code, status, pin)
        return pin

    def _details(self, path: str, stamp: Stamp) -> str:
        """What `stat` tells beside the mode."""
        try:
            identity = "" if path.startswith(SYSTEM_FOLDERS) else self.identity(path)
        except OSError:
            identity = UNREADABLE
        return f"{stamp[SIZE] if S_ISREG(stamp[MODE]) else ''}@{stamp[MTIME]}{identity}"

    def _content(self, code: str, path: str, stamp: Stamp) -> str:
        try:
            if code == "r" and S_ISREG(stamp[MODE]):
                content = self.digest(path, stamp)
            elif code == "e" and S_ISDIR(stamp[MODE]):
                members = self.members(path)
                content = "/".join(f"{members[name] >> 12:x}{name}" for name in self.unignored(path, sorted(members)))
            elif code == "s" and S_ISLNK(stamp[MODE]):
                content = self.link_text(path)
            else:
                return ""
        except OSError as error:
            content = self.on_unreadable(path, error)
        self._contents[path] = content
        return content

    def on_unreadable(self, path: str, error: OSError) -> str:
        """The pin of a file that cannot be read, or is changing. Only the first is a state that a run can have seen."""
        return UNREADABLE if isinstance(error, PermissionError) else _CHANGING


def _other_type(member: os.DirEntry[str]) -> int:
    if member.is_dir(follow_symlinks=False):
        return S_IFDIR
    return S_IFLNK if member.is_symlink() else S_IFMT(member.stat(follow_symlinks=False).st_mode)
