"""Which entries of a recorded unit a change touches: one to given paths, or whatever has happened since its run."""

import os
from collections.abc import Collection, Iterable
from functools import cache
from stat import S_IFMT, S_ISREG
from typing import Protocol, TypeAlias

from xtrace.build.analysis.current import CurrentUnits
from xtrace.build.analysis.units import Unit
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.key.strong import files_key
from xtrace.lookup.observe.disk import Disk
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import CTIME, ERROR, MODE, Stamp, stamp_all
from xtrace.lookup.result import decode_result
from xtrace.model.pathset import Kind
from xtrace.model.wine_paths import OTHER_CASE, WINE_FOLDER, fold_case, other_case_entry
from xtrace.record.run import Run
from xtrace.store.protocol import Store, StoreError

Entries: TypeAlias = Collection[tuple[str, Kind]]

_NO_FILES = ("/proc/", "/sys/", "/dev/")


class WorkspaceChange(Protocol):
    """A change to files, which can be tested against a unit's inputs and outputs."""

    def touches(self, unit: Unit, entries: Entries) -> bool: ...

    def spoils_outputs(self, unit: Unit) -> bool: ...


class ToPaths:
    """A change in which each given path, and all below it, is edited, made or removed."""

    def __init__(self, paths: Iterable[str], current: CurrentUnits) -> None:
        """`paths` are absolute. A link stands both for itself and for its target."""
        all_roots = {repr(unit.run.context.roots.folders): unit.run.context.roots for unit in current.units}.values()
        real = {name for path in paths for name in (os.path.realpath(path), _without_last_link(path))}
        self._paths = {roots.rooted(path) for roots in all_roots for path in real}
        self._below = tuple(f"{path.rstrip('/')}/" for path in self._paths)
        on_the_way = list({folder for path in real for folder in _with_folders(path)})
        self._on_the_way = {roots.rooted(path) for roots in all_roots for path in on_the_way}
        self._in_any_case = {fold_case(other_case_entry(path)) for path in self._on_the_way}
        self._members: dict[str, list[tuple[str, Stamp]]] = {}
        for path, stamp in zip(on_the_way, stamp_all(on_the_way), strict=True):
            for roots in all_roots:
                self._members.setdefault(roots.rooted(os.path.dirname(path)), []).append((roots.rooted(path), stamp))

    def touches(self, unit: Unit, entries: Entries) -> bool:
        return any(
            path in self._paths
            or path.startswith(self._below)
            or (kind == Kind.MISS and path in self._on_the_way)
            or (kind == Kind.ENUMERATE and self._alters_listing(path, unit.run))
            or (path.startswith(OTHER_CASE) and fold_case(path) in self._in_any_case)
            for path, kind in entries
        )

    def spoils_outputs(self, unit: Unit) -> bool:
        return False

    def _alters_listing(self, folder: str, run: Run) -> bool:
        """Does the change alter this listing?

        An edit to a member does not, but one that is missing or may be new does.
        """
        return any(
            stamp[ERROR] or (stamp[CTIME] > run.ended_ns and path not in run.before)
            for path, stamp in self._members.get(folder, ())
        )


class SinceTheRun:
    """All that has changed since a unit ran, judged by its strong fingerprint or else by file times."""

    def __init__(self, current: CurrentUnits, store: Store, memo: DigestMemo) -> None:
        self._current, self._store, self._memo = current, store, memo
        self._stamp = cache(lambda path: stamp_all([path])[0])
        self._pinned: dict[int, tuple[dict[str, bool], set[str]]] = {}

    def touches(self, unit: Unit, entries: Entries) -> bool:
        return any(self._differs(unit, *entry) for entry in entries) and not self._still_hits(unit)

    def spoils_outputs(self, unit: Unit) -> bool:
        for path in self._current.outputs.get(unit, ()):
            stamp = self._stamp(unit.run.context.roots.absolute(path))
            if stamp[ERROR] or stamp[CTIME] > max(writer.run.ended_ns for writer in self._current.writers[path]):
                return True
        return False

    def _differs(self, unit: Unit, path: str, kind: Kind) -> bool:
        if path.startswith(WINE_FOLDER):  # It has no time, so the fingerprint must tell.
            return True
        run = unit.run
        stamped, outputs = self._paths_of(run)
        is_temporary = path not in stamped and path not in outputs
        is_elsewhere = path.startswith("/" if "image" in run.context.salt else _NO_FILES)
        if is_temporary or is_elsewhere or path in unit.written:
            return False
        stamp = self._stamp(run.context.roots.absolute(path))
        if kind == Kind.MISS:
            return not stamp[ERROR] and path not in outputs
        if stamp[ERROR]:
            return path in self._current.writers if path in outputs else True
        if kind == Kind.PROBE and not (S_ISREG(stamp[MODE]) and stamped.get(path)):
            return path not in outputs and path in run.before and S_IFMT(run.before[path].mode) != S_IFMT(stamp[MODE])
        return stamp[CTIME] > (run.ended_ns if kind == Kind.ENUMERATE or path in outputs else unit.started_ns)

    def _paths_of(self, run: Run) -> tuple[dict[str, bool], set[str]]:
        """Whether each entry is stamped, and the outputs."""
        if id(run) not in self._pinned:
            stamped = {entry.path: entry.stamped for entry in sorted(run.pathset.entries, key=lambda e: e.stamped)}
            self._pinned[id(run)] = stamped, {output.path for output in run.pathset.outputs}
        return self._pinned[id(run)]

    def _still_hits(self, unit: Unit) -> bool:
        if not (stored := unit.stored):
            return False
        try:
            (record,) = self._store.get_records([stored.strong])
            result = record and decode_result(record.data)
        except (StoreError, ValueError):
            return False
        if not result:
            return False
        observed = Disk(unit.run.context, self._memo).match(Candidate.of(stored.entries, result.facts))
        return observed is not None and files_key(stored.weak, observed, unit.run.context) == result.files


def _without_last_link(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.normpath(os.path.join(os.path.realpath(folder), name))


def _with_folders(path: str) -> Iterable[str]:
    while path not in ("/", ""):
        yield path
        path = os.path.dirname(path)
