"""A command's own old outputs, which it pins by looking at them or by listing their folder.

A run that finds an output up to date, and writes it again unread, shows that the output's size and time do not matter.
If a run that did not find it gave the same result, neither does its presence. Each output needs its own evidence, since
a command may well overwrite one file and make another only if it is missing.
"""

import os
from collections import defaultdict
from contextlib import suppress
from stat import S_IFREG, S_ISDIR, S_ISREG

from xtrace.lookup.candidate import UNLISTED
from xtrace.lookup.observe.disk import Disk
from xtrace.lookup.relax.draft import CandidateBuilder, IsIrrelevant
from xtrace.lookup.result import Result
from xtrace.model.paths import folders_above
from xtrace.model.pathset import Kind, OutputKind
from xtrace.record.run import Run

_ABSENT, _CURRENT = "absent", "current"


class OldOutputs:
    """What one run found in the places of its outputs."""

    def __init__(self, run: Run, result: Result) -> None:
        self._kinds = {entry.path: entry.kind for entry in run.pathset.entries}
        self._outputs = {output.path: output.kind for output in result.outputs}
        sources = (run.before.get(path) for path in self._kinds if path[0] == "$" and path not in self._outputs)
        newest = max((state.mtime_ns for state in sources if state and S_ISREG(state.mode)), default=0)
        self._states: dict[str, str] = {}
        for output in result.outputs:
            if not (old := run.before.get(output.path)):
                self._states[output.path] = _ABSENT
            elif output.blob and S_ISREG(old.mode) and self._kinds.get(output.path) != Kind.READ:
                # This is the state in which a command is likeliest to leave a file alone.
                is_current = old.size == output.blob.size and old.mtime_ns >= newest
                self._states |= {output.path: _CURRENT} if is_current else {}
        self._states |= dict.fromkeys(self._folders_only_written_in(run), _CURRENT)

    def conditions(self) -> dict[str, str]:
        return {f"presence {path}": state for path, state in self._states.items()}

    def shown_alone(self) -> set[str]:
        """What this run shows as soon as any other agrees with it."""
        return {f"state {path}" for path, state in self._states.items() if state == _CURRENT}

    def never_carried(self) -> set[str]:
        """The circumstances whose evidence does not survive an edit.

        A run that found no old output cannot tell whether, with these inputs, it would have kept one.
        """
        return {f"presence {path}" for path, state in self._states.items() if state == _ABSENT}

    def relax(self, draft: CandidateBuilder, allows: IsIrrelevant) -> None:
        free = {path for path in self._states if allows(f"presence {path}") and self._can_be_dropped(path)}
        # A later edit changes the size of an output, so a run that finds an outdated one is relaxed too.
        free |= {path for path in self._rewritten() if allows(f"presence {path}")}
        for path in self._outputs.keys() - free:
            free.difference_update(folders_above(path))  # Nothing in a folder that the run made is an entry.
        for path in free:
            draft.entries.pop(path, None)
            if self._kinds.get(os.path.dirname(path)) == Kind.ENUMERATE:
                draft.filters.add(UNLISTED + path)
        for path in self._rewritten():
            if (entry := draft.entries.get(path)) and entry.stamped and allows(f"state {path}"):
                draft.entries[path] = entry._replace(stamped=False)

    def _rewritten(self) -> list[str]:
        files = (path for path, kind in self._outputs.items() if kind == OutputKind.FILE)
        return [path for path in files if self._can_be_dropped(path)]

    def _can_be_dropped(self, path: str) -> bool:
        return self._kinds.get(path, Kind.MISS) in (Kind.MISS, Kind.PROBE)

    def _folders_only_written_in(self, run: Run) -> list[str]:
        """The old folders of which the run learned only that they exist. Any other may hold something that matters."""
        below: defaultdict[str, list[str]] = defaultdict(list)
        folders = {folder for path in self._outputs for folder in folders_above(path) if "/" in folder[1:]}
        for path in self._kinds if folders else ():
            for folder in folders.intersection(folders_above(path)):
                below[folder].append(path)

        def is_plain(path: str) -> bool:
            state = run.before.get(path)
            is_folder = path in folders and state is not None and S_ISDIR(state.mode)
            return self._kinds.get(path) == Kind.PROBE and (is_folder or path in self._outputs)

        return [folder for folder in folders if is_plain(folder) and all(map(is_plain, below[folder]))]


def has_other_modes(result: Result, disk: Disk) -> bool:
    """Does an old output have another mode than the stored one?

    A program that replaces a file may give it the old one's mode, which runs with one mode do not show.
    """
    modes = {o.path: o.mode for o in result.outputs if o.kind == OutputKind.FILE and not o.keeps_mode}
    for path, mode in modes.items():
        with suppress(OSError):
            if os.lstat(disk.locate(disk.context.roots.absolute(path))).st_mode != S_IFREG | mode:
                return True
    return False
