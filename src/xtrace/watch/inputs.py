"""The inputs of one run, and whether they are still as the run found them.

The comparison is the cache's own, by pins. So a file that is saved with the content that it had is no change.
"""

import os
import tempfile
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from stat import S_ISREG
from typing import NamedTuple, TypeAlias

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.observe.disk import Disk, Members
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import DEVICE, ERROR, INODE, MODE, Stamp
from xtrace.model.pathset import Entry, Kind
from xtrace.record.run import Run

_KERNEL_FOLDERS = ("/dev/", "/proc/", "/sys/")
_NAMING_OPS = frozenset({"create", "mkdir", "link", "rename", "delete"})


class InputState(NamedTuple):
    """What stood at an entry's path at one moment."""

    stamp: Stamp
    pin: str
    members: Members
    """Of a listed folder, less the ignored ones. They are kept out of the pin, so that a change can be named."""


InputStates: TypeAlias = Mapping[Entry, InputState]


class OwnFiles(NamedTuple):
    """What changes because xtrace runs the command, though the pathset does not have it as an output."""

    folders: tuple[str, ...]
    """Real paths, such as the store's."""
    streams: Collection[tuple[int, int]]
    """The device and inode of stdout and stderr."""

    def covers(self, path: str) -> bool:
        return any(f"{path}/".startswith(f"{folder}/") for folder in self.folders)


class Inputs:
    """The entries of a run that are worth watching, each with its state when it was last looked at."""

    def __init__(self, run: Run, further_files: Iterable[str], own: OwnFiles, memo: DigestMemo) -> None:
        self.run, self._own, self._memo = run, own, memo
        self.outputs = {output.path for output in run.pathset.outputs}
        named = [path for _, op, path in run.accesses if op in _NAMING_OPS]
        self.changed_folders = set(map(os.path.dirname, [*named, *self.outputs]))
        """The folders in which the run itself made or removed a name, if only a temporary one."""
        self._scratch_folders = self._find_scratch_folders()
        roots = run.context.roots
        further = {roots.rooted(path): Entry(roots.rooted(path), Kind.READ) for path in further_files}
        own_entries = {entry.path: entry for entry in run.pathset.entries if self._is_watched(entry)}
        self.entries = {roots.absolute(path): entry for path, entry in (further | own_entries).items()}
        """By absolute path."""
        self.states: dict[Entry, InputState] = {}

    def look(self, paths: Iterable[str]) -> list[str]:
        """Update the states of the entries with these absolute paths, and describe each that has changed."""
        changes = []
        for entry, now in self.observe([self.entries[path] for path in paths]).items():
            if (before := self.states.get(entry)) and (change := self.describe(entry, before, now)):
                changes.append(change)
            self.states[entry] = now
        return changes

    def observe(self, entries: Iterable[Entry]) -> InputStates:
        disk, roots = Disk(self.run.context, self._memo), self.run.context.roots
        ordered = sorted(entries)
        unlisted = [entry._replace(kind=Kind.PROBE) if entry.kind is Kind.ENUMERATE else entry for entry in ordered]
        pins = disk.observe(Candidate.of(unlisted)).pins
        states = {}
        for entry, pin in zip(ordered, pins, strict=True):
            path, members = roots.absolute(entry.path), {}
            if entry.kind is Kind.ENUMERATE:
                with suppress(OSError):
                    members = disk.members(path)
            names = [name for name in disk.unignored(path, members) if not self._own.covers(os.path.join(path, name))]
            states[entry] = InputState(disk.stamp(path), pin, {name: members[name] for name in names})
        return states

    def describe(self, entry: Entry, before: InputState, now: InputState) -> str | None:
        """How an entry has changed, in words. None if it fits both states."""
        if before.stamp[ERROR] or now.stamp[ERROR]:
            if before.stamp[ERROR] and now.stamp[ERROR]:
                return None
            return f"{entry.path} {'is gone' if now.stamp[ERROR] else 'now exists'}"
        for name, _ in sorted(before.members.items() ^ now.members.items()):
            if (path := os.path.join(entry.path, name)) not in self.outputs:
                verb = "is gone" if name not in now.members else "changed" if name in before.members else "now exists"
                return f"{path} {verb}"
        return f"{entry.path} changed" if before.pin != now.pin and not self.is_own_stream(now) else None

    def is_own_stream(self, state: InputState) -> bool:
        return S_ISREG(state.stamp[MODE]) and (state.stamp[DEVICE], state.stamp[INODE]) in self._own.streams

    def _find_scratch_folders(self) -> tuple[str, ...]:
        """The temporary folders outside the roots that the run listed and wrote in, as when it seeks a free name.

        Other runs of the same tool do likewise, so two watches would set each other off without end.
        """
        temporary = tuple(f"{os.path.realpath(folder)}/" for folder in (tempfile.gettempdir(), "/tmp", "/var/tmp"))
        listed = [path for path, kind, _ in self.run.pathset.entries if kind is Kind.ENUMERATE]
        return tuple(f"{path}/" for path in listed if path in self.changed_folders and f"{path}/".startswith(temporary))

    def _is_watched(self, entry: Entry) -> bool:
        path = entry.path
        if entry.kind is not Kind.READ and f"{path}/".startswith(self._scratch_folders):
            return False
        if path in self.outputs:
            # A file that was read and then rewritten, as by a formatter, is still a source.
            return entry.kind in (Kind.READ, Kind.ENUMERATE)
        if f"{path}/".startswith(_KERNEL_FOLDERS) and not path.startswith("/dev/shm/"):
            return False
        if path.startswith("/") and "image" in self.run.context.salt:
            return False
        return not self._own.covers(self.run.context.roots.absolute(path))
