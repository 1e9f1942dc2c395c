"""Which inputs something else changed while the command ran.

What to watch is known only when the run has ended. So this compares with the states from before the run, where an
earlier run had the same entry, and otherwise goes by file times.
"""

import os
from collections.abc import Iterator
from functools import cached_property
from stat import S_ISDIR

from xtrace.lookup.observe.stamps import (
    CTIME,
    DEVICE,
    ERROR,
    INODE,
    MODE,
    MTIME,
    Stamp,
    may_have_changed_since,
    stamp_all,
)
from xtrace.model.pathset import Entry, Kind, OutputKind
from xtrace.model.reasons import Reason
from xtrace.watch.inputs import Inputs, InputState, InputStates


class ChangesDuringRun:
    """The changes between `started_ns`, by the file clock, and the first look at a run's inputs."""

    def __init__(self, inputs: Inputs, earlier: InputStates, started_ns: int) -> None:
        self._inputs, self._run, self._earlier, self._started_ns = inputs, inputs.run, earlier, started_ns
        self._made_links = tuple(f"{path}/" for path, kind in self._run.pathset.outputs if kind is OutputKind.SYMLINK)
        self._in_pathset = set(self._run.pathset.entries)

    def __iter__(self) -> Iterator[str]:
        return filter(None, (self._change(entry, now) for entry, now in self._inputs.states.items()))

    def _change(self, entry: Entry, now: InputState) -> str | None:
        path, before = entry.path, self._earlier.get(entry)
        if self._inputs.is_own_stream(now) or path.startswith(self._made_links):
            return None
        if path in self._inputs.outputs:
            # Until the run's end, its own writes cannot be told from those of others.
            return f"{path} changed" if now.stamp[CTIME] > self._run.ended_ns and entry.kind is Kind.READ else None
        if before and before.stamp == now.stamp:  # Only a file system with coarse times can hide a change here.
            return self._inputs.describe(entry, before, now)
        if now.stamp[ERROR]:
            was_there = not before.stamp[ERROR] if before and entry not in self._in_pathset else self._was_found(entry)
            return f"{path} is gone" if was_there else None
        is_recent = may_have_changed_since(now.stamp, self._started_ns - 1)
        if entry.kind is Kind.MISS:
            # The sandbox hides files that exist.
            return f"{path} now exists" if is_recent or "sandbox" not in self._run.context.salt else None
        if S_ISDIR(now.stamp[MODE]):
            return self._change_of_folder(entry, before, now) if is_recent else None
        if before and (change := self._inputs.describe(entry, before, now)):
            return change
        depends_on_content = entry.kind is not Kind.PROBE or entry.stamped
        has_changed = is_recent and depends_on_content and self._is_by_another(path, before, now.stamp)
        return f"{path} changed" if has_changed else None

    def _was_found(self, entry: Entry) -> bool:
        is_only_in_sandbox = "sandbox" in self._run.context.salt and entry.path.startswith("/")
        return entry in self._in_pathset and entry.kind is not Kind.MISS and not is_only_in_sandbox

    def _is_by_another(self, path: str, before: InputState | None, now: Stamp) -> bool:
        """Did another process cause this file's recent ctime?

        The run itself moves that if it makes or removes a hard link to it.
        """
        if self._started_ns <= now[MTIME] <= now[CTIME] or now[CTIME] > self._run.ended_ns:
            return True
        if before:
            return before.stamp[:CTIME] != now[:CTIME]
        if (now[DEVICE], now[INODE]) in self._output_files:
            return False
        return any(f"{path} " in each.detail for each in self._run.obstacles if each.reason == Reason.INPUT_CHANGED)

    @cached_property
    def _output_files(self) -> set[tuple[int, int]]:
        stamps = stamp_all(self._run.context.roots.all_absolute(self._inputs.outputs))
        return {(stamp[DEVICE], stamp[INODE]) for stamp in stamps}

    def _change_of_folder(self, entry: Entry, before: InputState | None, now: InputState) -> str | None:
        if entry.kind is not Kind.ENUMERATE:
            return None
        if before:
            return self._inputs.describe(entry, now._replace(members=before.members), now)
        changed_folders = self._inputs.changed_folders
        if entry.path not in changed_folders or now.stamp[CTIME] > self._run.ended_ns:
            return f"the members of {entry.path} changed"
        others = [path for name in now.members if (path := os.path.join(entry.path, name)) not in self._inputs.outputs]
        for path, stamp in zip(others, stamp_all(self._run.context.roots.all_absolute(others)), strict=True):
            if stamp[CTIME] >= self._started_ns and path not in changed_folders and path not in self._run.before:
                return f"{path} is new or changed"
        return None
