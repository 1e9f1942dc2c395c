"""Making a run of what a remote worker sent back.

The worker's files had our content, but times, inodes and permissions of their own. A run that may depend on those, or
on the worker's machine, is refused.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from stat import S_IMODE, S_ISREG, S_IXUSR
from typing import BinaryIO

from xtrace.build.prime.outcomes import Wasted
from xtrace.build.prime.twin import Twin
from xtrace.build.record import is_system_path
from xtrace.lookup.environment import keyed_environment, volatile_environment
from xtrace.lookup.kernel_files import KERNEL_FOLDERS
from xtrace.model.pathset import Kind, OutputKind
from xtrace.record.context import Context
from xtrace.record.recorder import record
from xtrace.record.run import Run
from xtrace.record.states import read_state
from xtrace.store.remote.merkle import Node
from xtrace.trace.events import Event, Flag, Op, Operand, State, Trace

_UNKNOWN_MODE = -1


def usual_mode(is_executable: bool, umask: int) -> int:
    """All that the API tells of a file's permissions is whether it is executable."""
    return (0o777 if is_executable else 0o666) & ~umask


def record_here(twin: Twin, trace: Trace, spool: BinaryIO, before: Mapping[str, State | None]) -> Run:
    """`before` has the outputs' states as they were sent. The trace's times must be ours."""
    context = _as_the_worker_had_it(twin.context, trace)
    run = record(_with_our_states(trace, before, compare_modes=False), context, spool)
    # Only the toolchain is known not to look at permissions.
    return record(_with_our_states(trace, before, compare_modes=True), context, spool) if run.sees_streams else run


def check_portable(twin: Twin, trace: Trace, run: Run, fetched: Mapping[str, Node]) -> None:
    """Raises Wasted."""
    for path, kind, stamped in run.pathset.entries:
        if stamped or path.startswith(KERNEL_FOLDERS) or (path, kind) == ("/", Kind.ENUMERATE):
            raise Wasted(f"it depends on the worker's {path}, or on its time")
    for output in run.pathset.outputs:
        if (run.context.roots.absolute(output.path) in fetched) == (output.kind is OutputKind.DELETED):
            raise Wasted(f"{output.path} was not among its outputs before")
        if run.effects[output.path].times_set:
            raise Wasted(f"the time of {output.path} cannot be fetched")
    if run.sees_streams:
        if not {"file", "null"}.isdisjoint(twin.action.command.streams[1:3]):
            raise Wasted("its output was to go to a file")
        _check_permissions(twin, trace, run)


def _check_permissions(twin: Twin, trace: Trace, run: Run) -> None:
    umask = run.context.umask
    for path, kind, _ in run.pathset.entries:
        state = run.before.get(path) if kind is Kind.READ and not is_system_path(path) else None
        if state and S_IMODE(state.mode) != usual_mode(bool(state.mode & S_IXUSR), umask):
            raise Wasted(f"the permissions of {path} cannot be sent")
    given = _modes_given(trace, umask)
    for output in run.pathset.outputs:
        path = run.context.roots.absolute(output.path)
        if path in given and (state := read_state(twin.view.locate(path))) and S_IMODE(state.mode) != given[path]:
            raise Wasted(f"the permissions of {output.path} cannot be fetched")


def _as_the_worker_had_it(context: Context, trace: Trace) -> Context:
    """A run that turns out to use a volatile variable is then pinned to a value that nobody has."""
    action = copy.copy(context.action)
    withheld = volatile_environment(action).keys() - keyed_environment(action).keys()
    action.env = action.env | dict.fromkeys(withheld, "\0")
    return replace(context, action=action, descriptors=trace.descriptors)


def _with_our_states(trace: Trace, before: Mapping[str, State | None], *, compare_modes: bool) -> Trace:
    untouched = dict(before)

    def ours(operand: Operand | None) -> Operand | None:
        state = untouched.pop(operand.real, None) if operand else None
        return operand._replace(before=state) if operand and operand.before and state else operand

    def translated() -> Iterator[Event]:
        for event in trace.events:
            if event.target:
                yield event if event.error else event._replace(source=ours(event.source), target=ours(event.target))
            elif event.op > Op.EXEC or (compare_modes and _shows_permissions(event)):
                yield event
            else:
                yield event._replace(mode=0)

    events = list(translated())
    return replace(trace, events=events, changes=[event for event in events if event.target])


def _shows_permissions(event: Event) -> bool:
    return event.op == Op.STAT and S_ISREG(event.mode) and not is_system_path(event.path)


def _modes_given(trace: Trace, umask: int) -> dict[str, int]:
    modes: dict[str, int] = {}
    for event in trace.changes:
        if not event.target or event.error:
            continue
        if event.op == Op.WRITE and event.flags & Flag.CREATE and not event.target.before:
            modes[event.target.real] = S_IMODE(event.mode) & ~umask
        elif event.op == Op.CHMOD:
            modes[event.target.real] = _UNKNOWN_MODE
        elif event.source:
            modes[event.target.real] = modes.get(event.source.real, _UNKNOWN_MODE)
    return modes
