"""Making a run of the trace that a remote worker sent back, as if it had been made here."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from stat import S_ISREG
from typing import BinaryIO

from xtrace.build.record import is_system_path
from xtrace.model.context import Context
from xtrace.prime.remote.portability import (
    variables_to_send,
)
from xtrace.prime.run.speculative_run import SpeculativeRun
from xtrace.record.recorder import record
from xtrace.record.run import Run
from xtrace.trace.events import Event, Op, Operand, State, Trace


def record_here(speculation: SpeculativeRun, trace: Trace, spool: BinaryIO, before: Mapping[str, State | None]) -> Run:
    """Record a worker's trace as a run.

    `before` has the outputs' states as they were sent. The trace's times must be ours.
    """
    context = _as_the_worker_had_it(speculation.context, trace)
    run = record(_with_our_states(trace, before, compare_modes=False), context, spool)
    # Only the toolchain is known not to look at permissions.
    return record(_with_our_states(trace, before, compare_modes=True), context, spool) if run.sees_streams else run


def _as_the_worker_had_it(context: Context, trace: Trace) -> Context:
    """The context with the worker's descriptors and variables.

    A run that turns out to use a variable that was not sent is then pinned to a value that nobody has.
    """
    action = copy.copy(context.action)
    withheld = action.env.keys() - variables_to_send(action).keys()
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
