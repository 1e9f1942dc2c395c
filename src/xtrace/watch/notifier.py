"""Waiting until some of a run's entries may have changed: with inotify where that works, and else by polling."""

import errno
import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from stat import S_ISREG

import psutil
from inotify_simple import Event, INotify, flags

from xtrace.lookup.observe.identity import SYSTEM_FOLDERS
from xtrace.lookup.observe.stamps import is_young, stamp_all
from xtrace.model.pathset import Entry, Kind

# One save is several events. They count as one change once there is a pause, or after the longer time.
PAUSE_S, LONGEST_BURST_S = 0.03, 0.1
POLL_INTERVAL_S = 0.1
POLL_CPU_SHARE = 0.05

_EVERYTHING = "*"
_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_ITSELF = flags.ATTRIB | flags.DELETE_SELF | flags.MOVE_SELF
_FOLDER = _NAMES | _ITSELF
_CONTENT = flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB
# On these, a change that another machine makes gives no event.
_SHARED_FILE_SYSTEMS = {"9p", "ceph", "cifs", "fuse.sshfs", "lustre", "nfs", "nfs4", "smb3", "vboxsf", "virtiofs"}
_CAUSES = {
    errno.ENOSPC: "the kernel's inotify watches have run out (see fs.inotify.max_user_watches)",
    errno.EMFILE: "the kernel's inotify instances have run out (see fs.inotify.max_user_instances)",
}


class Notifier:
    """Tells which entries to look at again. It misses no change that comes after it was made."""

    def __init__(self, entries: Mapping[str, Entry], on_polling: Callable[[str], None]) -> None:
        """`entries` are by absolute path. `on_polling` is given the cause if inotify cannot be used."""
        self._entries, self._on_polling = entries, on_polling
        self._inotify: _InotifyWaiter | None = None
        self._poller: _PollingWaiter | None = None
        if shared := _on_shared_file_system(entries):
            self._turn_to_polling(f"{shared} is on a network file system")
            return
        try:
            self._inotify = _InotifyWaiter(entries)
            self._inotify.add_watches()
        except OSError as error:
            self._turn_to_polling(_cause(error))

    def wait(self) -> Collection[str]:
        """The absolute paths of the entries that may have changed."""
        if self._poller:
            return self._poller.wait()
        assert self._inotify
        try:
            return self._inotify.wait()
        except OSError as error:
            self._turn_to_polling(_cause(error))
            return self._entries

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()

    def _turn_to_polling(self, cause: str) -> None:
        self.close()
        self._poller = _PollingWaiter(list(self._entries))
        self._on_polling(cause)


class _InotifyWaiter:
    """Watches folders rather than files, since a save by rename replaces the file, and a missed file has no inode."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = entries
        self._masks: defaultdict[str, int] = defaultdict(int)
        """The events wanted of each folder that is listed, holds an entry or lies on the way to one."""
        for path, entry in entries.items():
            if entry.kind is Kind.ENUMERATE or (entry.stamped and os.path.isdir(path)):
                self._masks[path] |= _FOLDER
            self._masks[os.path.dirname(path)] |= _FOLDER | (_CONTENT if _has_content(entry) else 0)
        for folder in list(self._masks):
            while (folder := os.path.dirname(folder)) not in self._masks:
                self._masks[folder] = _FOLDER
        self._paths: defaultdict[int, set[str]] = defaultdict(set)
        """By watch descriptor. A bind mount gives one folder several paths."""
        self._inotify = INotify()

    def add_watches(self) -> None:
        """Add the inotify watches.

        Outer folders come first, so that an inner one which appears meanwhile is either found or reported.
        """
        watched = set()
        for folder, mask in sorted(self._masks.items()):
            try:
                if self._add(folder, mask | flags.ONLYDIR | flags.MASK_ADD):
                    watched.add(folder)
            except PermissionError:
                if mask & flags.MODIFY and os.access(folder, os.X_OK):
                    raise PermissionError(errno.EACCES, f"{folder} cannot be listed") from None
        for folder in self._merely_crossed(watched):
            self._add(folder, _ITSELF | flags.ONLYDIR)
        for path, entry in self._entries.items():
            if _has_content(entry) and _has_another_name(path):
                with suppress(PermissionError):
                    self._add(path, _CONTENT)

    def wait(self) -> Collection[str]:
        touched: set[str] = set()
        while not touched:
            # The delay lets the kernel merge the events of an unrelated file that is written to without pause.
            touched = self._touched(self._inotify.read(read_delay=5))
        last_event = first_event = time.monotonic()
        while (left := min(last_event + PAUSE_S, first_event + LONGEST_BURST_S) - time.monotonic()) > 0:
            if more := self._touched(self._inotify.read(timeout=left * 1000, read_delay=1)):
                touched |= more
                last_event = time.monotonic()
        if _EVERYTHING not in touched:
            return touched
        self.add_watches()
        return self._entries

    def close(self) -> None:
        self._inotify.close()

    def _merely_crossed(self, watched: set[str]) -> set[str]:
        """The folders whose members need no events, so that a busy one such as /tmp does not wake us.

        Each member that matters there is a watched folder with another inside. It reports its own renaming, and it
        cannot be removed before the inner one is.
        """
        not_empty = watched.intersection(map(os.path.dirname, watched))
        needed = {os.path.dirname(path) for path in (*self._entries, *self._masks) if path not in not_empty}
        needed.update(path for path, entry in self._entries.items() if _has_members(entry))
        needed.update(*(paths for paths in self._paths.values() if len(paths) > 1))
        return not_empty - needed

    def _add(self, path: str, mask: int) -> bool:
        """Add one watch. False if there is nothing to watch at that path."""
        try:
            self._paths[self._inotify.add_watch(path, mask | flags.EXCL_UNLINK)].add(path)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR, errno.ELOOP, errno.ENAMETOOLONG):
                raise
            return False
        return True

    def _touched(self, events: list[Event]) -> set[str]:
        """The paths of entries, and _EVERYTHING if a folder on the way has changed or events were lost."""
        touched = set()
        for event in events:
            if event.mask & (flags.Q_OVERFLOW | flags.UNMOUNT):
                touched.add(_EVERYTHING)
            for watched in self._paths.get(event.wd, ()):
                path = os.path.join(watched, event.name) if event.name else watched
                if path in self._masks and (event.mask & (flags.ISDIR | _NAMES) or not event.name):
                    touched.add(_EVERYTHING)
                if path in self._entries:
                    touched.add(path)
                if event.mask & _NAMES and (entry := self._entries.get(watched)) and _has_members(entry):
                    touched.add(watched)
        return touched


class _PollingWaiter:
    """Compares each path's `lstat` with the last."""

    def __init__(self, paths: list[str]) -> None:
        self._paths = paths
        self._looked_ns = time.time_ns()
        self._stamps = stamp_all(paths)

    def wait(self) -> Collection[str]:
        cost_s, touched = 0.0, list[str]()
        while not touched:
            time.sleep(max(POLL_INTERVAL_S, cost_s / POLL_CPU_SHARE))
            began_s, now_ns, stamps = time.process_time(), time.time_ns(), stamp_all(self._paths)
            rows = zip(self._paths, self._stamps, stamps, strict=True)
            touched = [path for path, old, new in rows if old != new or is_young(old, self._looked_ns)]
            self._stamps, self._looked_ns, cost_s = stamps, now_ns, time.process_time() - began_s
        time.sleep(PAUSE_S)
        return touched


def _has_content(entry: Entry) -> bool:
    return entry.kind is Kind.READ or entry.stamped


def _has_members(entry: Entry) -> bool:
    """Would a new or removed member change this entry, if it is a folder? A stamp has the folder's mtime."""
    return entry.kind is Kind.ENUMERATE or entry.stamped


def _has_another_name(path: str) -> bool:
    """Can the file be written without an event in this folder, as through a hard link or a mount?"""
    try:
        status = os.lstat(path)
        is_mounted = status.st_dev != os.lstat(os.path.dirname(path)).st_dev
    except OSError:
        return False
    return S_ISREG(status.st_mode) and (status.st_nlink > 1 or is_mounted) and not path.startswith(SYSTEM_FOLDERS)


def _on_shared_file_system(entries: Mapping[str, Entry]) -> str | None:
    """The mount point of one that holds a file under a root."""
    types = {f"{mount.mountpoint.rstrip('/')}/": mount.fstype for mount in psutil.disk_partitions(all=True)}
    if _SHARED_FILE_SYSTEMS.isdisjoint(types.values()):
        return None
    folders = {f"{os.path.dirname(path)}/" for path, entry in entries.items() if entry.path != path}
    mounts = {max(filter(folder.startswith, types), key=len, default="") for folder in folders}
    return min((mount for mount in mounts if types.get(mount) in _SHARED_FILE_SYSTEMS), default=None)


def _cause(error: OSError) -> str:
    return _CAUSES.get(error.errno or 0) or f"inotify cannot be used: {error.strerror}"
