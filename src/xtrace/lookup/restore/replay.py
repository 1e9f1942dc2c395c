"""Putting a result on the disk: stage and verify everything, and only then change what the user can see."""

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from itertools import groupby
from stat import S_ISDIR
from typing import BinaryIO

from xtrace.lookup.outcomes import Found
from xtrace.lookup.relax.rooted_text import moved_text
from xtrace.lookup.restore.locks import take_locks
from xtrace.lookup.restore.plan import Obstruction, PlannedOutput, Planner
from xtrace.lookup.restore.staging import StagedFile, place, rewrite
from xtrace.lookup.result import PRINTED
from xtrace.model.context import Context
from xtrace.model.digest import Blob
from xtrace.model.pathset import OutputKind
from xtrace.store.protocol import Store
from xtrace.trace.spool import read_frames

_NAMELESS_LIMIT = 64
_SPOOL_IN_MEMORY_LIMIT = 8 << 20


def replay(
    found: Found,
    context: Context,
    store: Store,
    is_wanted: Callable[[], bool] = lambda: True,
    still_fits: Callable[[], bool] = lambda: True,
) -> BinaryIO | None:
    """Restore a result's outputs. Returns the spool of stdout and stderr. Raises an XtraceError or OSError."""
    planner, printed = Planner(found, context), found.result.spool
    plan = planner.plan()
    with ExitStack() as on_failure, ExitStack() as always:
        staged = _stage(plan, always)
        targets = [(planned.output.blob, staged[planned.path].open) for planned in plan if planned.output.blob]
        spool = on_failure.enter_context(_empty_spool(printed)) if printed else None
        if printed and spool:
            targets.append((printed, partial(rewrite, spool.fileno(), closefd=False)))
        if not store.get_blobs(targets):
            raise Obstruction("its content has been removed from the cache, or is damaged")
        if spool:
            _check_frames(spool)
        if (text := found.result.rooted_text) and (text.origin != context.roots.workspace or text.drawn_names):
            moved = partial(moved_text, drawn_names=context.roots.drawn_names)
            for planned in plan:
                if planned.output.blob and planned.output.path in text.layouts:
                    staged[planned.path].edit(partial(moved, text, planned.output.path, context.roots.workspace))
            if spool and PRINTED in text.layouts:
                _edit_spool(spool, partial(moved, text, PRINTED, context.roots.workspace))
        _check_wanted(is_wanted)
        if found.result.locks and not found.resumed:
            take_locks(found.result.locks, planner.where, always)
            # Whoever held a lock until now may have changed the inputs.
            if not still_fits():
                raise Obstruction("an input changed before the command's lock could be taken")
        inherited = _inherited_times(plan, planner)
        made = _make_exclusively(plan, staged, found)
        _commit([planned for planned in plan if planned.path not in made], staged, planner, is_wanted)
        for planned in reversed(plan):
            if planned.output.kind == OutputKind.DIRECTORY:
                os.chmod(planned.path, planned.mode)
        _set_times(plan, inherited)
        on_failure.pop_all()
    return spool


def _stage(plan: Sequence[PlannedOutput], cleanup: ExitStack) -> dict[str, StagedFile]:
    staged: dict[str, StagedFile] = {}
    for planned in plan:
        if planned.output.blob:
            nameless = len(staged) < _NAMELESS_LIMIT
            staged[planned.path] = StagedFile(planned.anchor, nameless=nameless, sparse=planned.output.sparse)
            cleanup.callback(staged[planned.path].discard)
    return staged


def _inherited_times(plan: Sequence[PlannedOutput], planner: Planner) -> dict[str, tuple[int, int]]:
    sources = {planned.path: planner.where(planned.output.times_from) for planned in plan if planned.output.times_from}
    return {path: _times(source) for path, source in sources.items() if os.path.lexists(source)}


def _check_wanted(is_wanted: Callable[[], bool]) -> None:
    if not is_wanted():
        raise Obstruction("the command was stopped")


def _make_exclusively(plan: Sequence[PlannedOutput], staged: dict[str, StagedFile], found: Found) -> set[str]:
    """Make the outputs that the command found missing, all or none. Of several replays at once, only one gets each."""
    made: list[PlannedOutput] = []
    for planned in () if found.resumed else plan:
        output = planned.output
        is_topmost = planned.anchor.rstrip("/") in (planned.path, planned.path.rpartition("/")[0])
        if output.path not in found.candidate.paths_missed or not is_topmost:
            continue
        try:
            if output.kind == OutputKind.DIRECTORY:
                os.mkdir(planned.path, planned.mode | 0o700)
            elif output.kind == OutputKind.SYMLINK:
                os.symlink(output.link, planned.path)
            elif not (output.blob and staged[planned.path].publish_exclusively(planned.path, planned.mode)):
                continue
        except FileExistsError:
            for earlier in made:
                with suppress(OSError):
                    (os.rmdir if earlier.output.kind == OutputKind.DIRECTORY else os.unlink)(earlier.path)
            raise Obstruction(f"{output.path} has just been made by something else") from None
        made.append(planned)
    return {planned.path for planned in made}


def _commit(
    plan: Sequence[PlannedOutput], staged: dict[str, StagedFile], planner: Planner, is_wanted: Callable[[], bool]
) -> None:
    """Put the staged outputs in place.

    What is removed goes last if it can, so that a failure on the way loses nothing.
    """
    in_the_way = tuple(f"{planned.path}/" for planned in plan if planned.replaces_other_type)
    removals = [
        s for s in reversed(plan) if s.present and (s.output.kind == OutputKind.DELETED or s.replaces_other_type)
    ]
    _remove([planned for planned in removals if f"{planned.path}/".startswith(in_the_way)])
    folders = [planned for planned in plan if planned.output.kind == OutputKind.DIRECTORY]
    for planned in folders:
        if not planned.present or planned.replaces_other_type:
            os.makedirs(planned.path, planned.mode | 0o700, exist_ok=True)
    for planned in plan:
        if planned.output.blob:
            _check_wanted(is_wanted)
            staged[planned.path].publish(planned.path, planned.mode)
    for planned in plan:
        if planned.output.kind == OutputKind.SYMLINK:
            place(planned.path, partial(os.symlink, planned.output.link))
        elif planned.output.link:
            place(planned.path, partial(os.link, planner.where(planned.output.link)))
    _remove([planned for planned in removals if not f"{planned.path}/".startswith(in_the_way)])


def _remove(plan: Sequence[PlannedOutput]) -> None:
    for planned in plan:
        (os.rmdir if planned.present and S_ISDIR(planned.present.st_mode) else os.unlink)(planned.path)


def _set_times(plan: Sequence[PlannedOutput], inherited: dict[str, tuple[int, int]]) -> None:
    """Set the outputs' times.

    Fresh times come from the kernel, as only its clock is sure to fall between earlier and later writes.
    """
    fresh = []
    for planned in plan:
        if times := planned.output.times or inherited.get(planned.path):
            os.utime(planned.path, ns=times, follow_symlinks=False)
        elif planned.output.kind != OutputKind.DELETED:
            fresh.append((planned.output.turn, planned.path))
    for number, (_, turn) in enumerate(groupby(sorted(fresh), key=lambda pair: pair[0])):
        first, *others = (path for _, path in turn)
        # Since Linux 6.13, a file whose time has been looked at is next stamped from the fine clock, unless the last
        # time given out is new to it. So the first stamp may only catch up with the turn before.
        for _ in range(2 if number else 1):
            os.lstat(first)
            os.utime(first, follow_symlinks=False)
        for path in others:
            os.utime(path, ns=_times(first), follow_symlinks=False)


def _times(path: str) -> tuple[int, int]:
    status = os.lstat(path)
    return status.st_atime_ns, status.st_mtime_ns


def _empty_spool(blob: Blob) -> BinaryIO:
    if blob.size > _SPOOL_IN_MEMORY_LIMIT:
        return tempfile.TemporaryFile()
    return open(os.memfd_create("xtrace-spool"), "w+b")


def _edit_spool(spool: BinaryIO, edit: Callable[[bytes], bytes]) -> None:
    edited = edit(os.pread(spool.fileno(), os.fstat(spool.fileno()).st_size, 0))
    with rewrite(spool.fileno(), closefd=False) as stream:
        stream.write(edited)
    os.lseek(spool.fileno(), 0, os.SEEK_SET)


def _check_frames(spool: BinaryIO) -> None:
    """Check that a spool is well formed. It is read through a stream of its own, so that nothing stays buffered."""
    with open(spool.fileno(), "rb", closefd=False) as stream:
        for _ in read_frames(stream):
            pass
    os.lseek(spool.fileno(), 0, os.SEEK_SET)
