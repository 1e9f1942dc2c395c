"""A command that is faster than its lookup, such as `find` over a large tree, is simply run, untraced."""

import struct
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from xtrace.driver.build_totals import BuildTotals
from xtrace.driver.call import Call
from xtrace.driver.finish import Ending, finish_with, history_entry, replayed_run
from xtrace.driver.output.reports import FinishedRun, Reports
from xtrace.history.entry import RunResult
from xtrace.lookup.observe.table import SharedTable
from xtrace.lookup.policy import Mode
from xtrace.model.pathset import Pathset
from xtrace.model.timeline import duration
from xtrace.server.wire import Finish

SLOW_NS = 100_000_000
"""Of processor time, so that a busy machine or a distant remote makes no lookup slow."""
LOSSES_NEEDED = 2
"""In a row. One lookup may be slow only because it is the first to hash some file."""
RECHECK_NS = 3600 * 10**9
TRACING_SLOWDOWN = 2
"""Tracing slows a command that does little but look at paths by about this much."""

_PACKED = struct.Struct("<4q")


class Timings(NamedTuple):
    """What is remembered of one command line in one folder."""

    losses: int = 0
    """How many of its last lookups were slow, and slower than the command."""
    lookup_ns: int = 0
    looked_up_at_ns: int = 0
    untraced_ns: int = 0
    """0 until it has run untraced."""


class SlowLookups:
    """Times the lookups of one command, and decides whether it is better run untraced."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._table = SharedTable(f"{call.settings.dir}/memo")
        self._name = ("timings", call.request.cwd, *call.command)
        packed = self._table.get(self._name) if _may_run_untraced(call) else None
        self._timings = Timings(*_PACKED.unpack(bytes.fromhex(packed))) if packed else Timings()

    @property
    def is_better_run(self) -> bool:
        age_ns = time.time_ns() - self._timings.looked_up_at_ns
        return self._timings.losses >= LOSSES_NEEDED and 0 <= age_ns < RECHECK_NS

    def note_lookup(self, lookup_ns: int, traced_ns: int) -> None:
        """`traced_ns` is how long the command took when it was run and traced."""
        if not lookup_ns:
            return
        known = self._timings
        run_ns = min(known.untraced_ns, traced_ns) or traced_ns // TRACING_SLOWDOWN
        if lookup_ns > max(SLOW_NS, run_ns) and _may_run_untraced(self._call):
            self._keep(Timings(known.losses + 1, lookup_ns, time.time_ns(), known.untraced_ns))
        elif known.losses:
            self._keep(known._replace(losses=0))

    def finish_untraced(self, reports: Reports) -> Finish:
        call, known = self._call, self._timings
        ending = Ending(call.request.returncode, call.state.untraced_since_ns, time.time_ns())
        run_ns = max(1, ending.ended_ns - ending.started_ns)
        is_slower = run_ns > known.lookup_ns
        self._keep(known._replace(losses=0 if is_slower else known.losses, untraced_ns=run_ns))
        reason = f"it was run untraced, since looking it up took {duration(known.lookup_ns)}"
        reason += f"; running it took {duration(run_ns)}{', so it will be looked up again' * is_slower}"
        call.log(f"miss: {reason}")
        run = replayed_run(call.context(), Pathset(), call.request.pid, *ending)
        run = replace(run, incomplete=["the command was run untraced; without --cache it is traced"])
        entry = history_entry(call, ending, RunResult("miss", reason))
        finish = finish_with(call, FinishedRun(entry, lambda: run), reports)
        BuildTotals(call).report(entry, finish)
        return finish

    def _keep(self, timings: Timings) -> None:
        self._table.put(self._name, _PACKED.pack(*timings).hex())


@contextmanager
def timing_lookup(call: Call) -> Iterator[None]:
    """Time a lookup. One that had to load modules, such as a remote's, says nothing of the command, and counts as 0."""
    modules, used_before_ns, before_ns = len(sys.modules), time.thread_time_ns(), time.monotonic_ns()
    yield
    used_ns = time.thread_time_ns() - used_before_ns
    # A slow lookup is compared with the run, which is timed by the clock, and a busy machine slows both.
    taken_ns = max(used_ns, time.monotonic_ns() - before_ns) if used_ns > SLOW_NS else used_ns
    call.state.lookup_ns = taken_ns if len(sys.modules) == modules else 0


def _may_run_untraced(call: Call) -> bool:
    """Only if nobody wants the trace, or the result stored or checked."""
    settings = call.settings
    if call.is_build or call.request.nested or settings.sandboxed or settings.cache_mode != Mode.READ_WRITE:
        return False
    return not Reports(call).need_trace
