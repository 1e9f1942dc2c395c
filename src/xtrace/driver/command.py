"""A command's life, from lookup to store, in ten numbered parts.

The launcher asks twice. `command_start` answers with a finished hit, or with how to run the command. The launcher then
runs and traces it, and sends the log to `command_end`. In a build, the requests of step.py come in between.
"""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial

from xtrace.driver import caches
from xtrace.driver.build_totals import BuildTotals
from xtrace.driver.call import Call
from xtrace.driver.finish import Ending, finish_with, history_entry, replayed_run
from xtrace.driver.messages import describe
from xtrace.driver.output.reports import FinishedRun, Reports
from xtrace.driver.slow_lookups import SlowLookups, timing_lookup
from xtrace.driver.step import create_summary_file
from xtrace.evidence.dependence import search_result
from xtrace.history.entry import RunResult
from xtrace.lookup.interposing import needs_own_streams
from xtrace.lookup.outcomes import Hit, Miss
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.record.fs.stat_snapshot import take_stat_snapshot
from xtrace.record.recorder import record
from xtrace.record.run import Run
from xtrace.server.wire import AskPrivately, Finish, Launch, Reply
from xtrace.trace.decode import read_trace
from xtrace.trace.events import Trace
from xtrace.trace.wine.translate import NEEDS_PTRACE


def command_start(call: Call) -> Reply:
    settings, started_ns = call.settings, time.time_ns()

    # 1. Refuse bad flags and settings before anything runs.
    reports = Reports(call)
    if reports.need_own_process and not call.private:
        return AskPrivately()
    reports.check()
    call.check_settings()
    launch = Launch("", settings.backend, reports=reports.paths)

    with ExitStack() as unless_launched:
        # 2. Set up the sandbox, if there is one, since the lookup must see the files as the command will.
        sandbox = None
        if settings.sandboxed:
            from xtrace.driver.sandboxed import SandboxedCommand

            sandbox = SandboxedCommand.prepare(call, unless_launched)

        # 3. Look the command up, and replay a hit. Inside a build, that is left to the build.
        if settings.cache and call.request.cwd and not call.request.in_build:
            if (slow_lookups := SlowLookups(call)).is_better_run:
                call.state.untraced_since_ns, launch.backend = time.time_ns(), "none"
                return launch
            context = sandbox.context if sandbox else call.context()
            hit, ran_remotely = _replay(call, context, launch), False
            if not hit and settings.executor and not (sandbox or call.is_build):
                from xtrace.driver.speculation import executor

                if last_run := executor.run_to_repeat(call):
                    if not call.private:  # It may take long, and must end when the user interrupts it.
                        return AskPrivately()
                    if ran_remotely := executor.execute(call, last_run):
                        hit = _replay(call, context, launch)
            # 4. A hit ends here.
            if hit:
                slow_lookups.note_lookup(call.state.lookup_ns, hit.duration_ns)
                finish = _finish_hit(call, context, hit, reports, started_ns, ran_remotely)
                if sandbox:
                    sandbox.move_outputs_out()
                return finish

        # 5. Otherwise have the launcher run the command. In a build, it asks about each step.
        if sandbox:
            sandbox.wrap(launch)
        unless_launched.pop_all()
    launch.steps = call.is_build and settings.cache and not sandbox
    launch.summaries = create_summary_file(call) if launch.steps else None
    call.log(f"run the command, with the {settings.backend} backend")
    return launch


def command_end(call: Call, use_run: Callable[[Run, Finish], None] | None = None) -> Finish:
    """Record and store a command that has run.

    A subcommand such as `audit` passes `use_run`, to add to the reply once the run is recorded.
    """
    settings, reports = call.settings, Reports(call)
    if call.state.untraced_since_ns:
        return SlowLookups(call).finish_untraced(reports)
    sandbox = None
    if settings.sandboxed:
        from xtrace.driver.sandboxed import SandboxedCommand

        sandbox = SandboxedCommand.resume(call)
    is_needed = bool(reports or sandbox or use_run)
    is_for_history = not (is_needed or settings.cache or call.private)

    try:
        # 6. Decode the tracer's log into events.
        trace, context = _read_trace(call, lazily=is_for_history), sandbox.context if sandbox else call.context()
        if is_for_history and (snapshot := take_stat_snapshot(trace, context.roots)):
            # Only the history wants this run, so it is recorded after the reply.
            entry = history_entry(call, trace, RunResult(reason=_incompleteness(trace)))
            return finish_with(call, FinishedRun(entry, partial(record, trace, context, snapshot=snapshot)), reports)
        # 7. Record: the events become a pathset, outputs, and any obstacles to caching.
        run = record(trace, context, call.request.spool)
        # Storing would search the result anyway, but a report must show the stamps that this finds.
        if use_run or (reports and (reports.need_trace or not settings.cache)):
            search_result(run)
    except Exception as error:
        if is_needed:
            raise
        return Finish(warnings=[f"the run was not recorded: {describe(error)}"])
    if run.incomplete and (call.options.pathset or call.options.depfile):
        call.warn(f"the trace is incomplete: {'; '.join(run.incomplete)}")

    with ExitStack() as afterwards:
        kept = sandbox.settle(run, afterwards) if sandbox else run
        # 8. Store the result, unless there is an obstacle.
        result, explanation = _store(call, kept) if settings.cache else (RunResult(reason=_incompleteness(run)), "")
        call.log(f"{result.outcome}{', stored' * bool(result.strong)}: {result.reason or 'no lookup was wanted'}")
        # 9. Count and keep a build's steps.
        totals = BuildTotals(call)
        entry = totals.of_run(history_entry(call, kept, result), trace, kept)
        # 10. Add the run to the history, and write the reports.
        finish = finish_with(call, FinishedRun(entry, lambda: kept, lambda: explanation), reports)
    totals.report(entry, finish)
    if sandbox:
        finish.returncode = run.returncode  # bubblewrap hides death by a signal.
    if use_run:
        use_run(sandbox.with_undeclared_outputs(run) if sandbox else run, finish)
    return finish


def context_for_lookup(call: Call, context: Context) -> Context:
    """The context that a lookup would use, for subcommands that do not run the command. It lasts until the reply."""
    if not call.settings.sandboxed:
        return context
    from xtrace.driver.sandboxed import context_inside

    return context_inside(call, context)


def _replay(call: Call, context: Context, launch: Launch) -> Hit | None:
    """Restore the stored result that fits. If there is none, prepare `launch` for a run that can be stored."""
    try:
        with timing_lookup(call):
            # A launcher that gets no reply from the server asks a private process next.
            opened = caches.open_cache(call.settings)
            found = opened.lookup(context, client=call.request.pid, asks_first=not call.private)
        if found and call.request.nested:
            call.log("a hit is not replayed, since it would hide the command's inputs from the enclosing trace")
            return None
        if needs_own_streams(context):
            call.log("miss: its output cannot be captured")
            call.state.miss = Miss("its output cannot be captured", found.weak).state
            return None
        miss = found if isinstance(found, Miss) else found.try_restore(call.request.is_waiting)
    except XtraceError:
        raise  # Trouble with the store is only ever a warning, so this is about the user's settings.
    except Exception as error:
        call.warn(f"running without the cache: {describe(error)}")
        return None
    if miss is None:
        return found or None
    call.log(f"miss (weak {miss.weak:.16}, {miss.candidates} pathsets examined): {miss.reason}")
    call.state.miss, launch.capture = miss.state, True
    return None


def _finish_hit(
    call: Call, context: Context, hit: Hit, reports: Reports, started_ns: int, ran_remotely: bool
) -> Finish:
    call.log(f"hit (weak {hit.weak:.16}, strong {hit.strong:.16})")
    outcome, reason = ("miss", "it ran on the executor") if ran_remotely else ("hit", "")
    result = RunResult(outcome, reason, hit.weak, hit.strong, hit.candidates)
    ending = Ending(hit.returncode, started_ns, time.time_ns())
    run = cache(lambda: replayed_run(context, hit.pathset, call.request.pid, *ending))
    totals = BuildTotals(call)
    finished = FinishedRun(totals.of_hit(history_entry(call, ending, result), hit), run, lambda: hit.report.explanation)
    finish = finish_with(call, finished, reports, Finish(hit.returncode, hit.spool))
    totals.report(finished.entry, finish)
    return finish


def _read_trace(call: Call, *, lazily: bool) -> Trace:
    if call.request.log is None:
        raise XtraceError("the command could not be traced (see `xtrace doctor`)")
    trace = read_trace(call.request.log, lazily=lazily)
    trace.interrupted |= call.request.interrupted
    if NEEDS_PTRACE in trace.incomplete:
        call.warn(NEEDS_PTRACE)
    return trace


def _incompleteness(run: Run | Trace) -> str:
    return f"incomplete: {'; '.join(run.incomplete)}" if run.incomplete else ""


def _store(call: Call, run: Run) -> tuple[RunResult, str]:
    """Store a run if it can be. Returns the outcome, and the text that `xtrace explain` will work from."""
    if call.request.in_build:
        return RunResult(reason="it is a step of the enclosing build"), ""
    if not call.state.miss:
        reason = "another xtrace is tracing this one" if call.request.nested else "the lookup failed"
        return RunResult("miss", reason), ""
    SlowLookups(call).note_lookup(call.state.lookup_ns, run.ended_ns - run.started_ns)
    try:
        report = caches.open_cache(call.settings).store(run.context, run, call.state.miss).report
    except Exception as error:
        call.warn(f"the result was not stored: {(cause := describe(error))}")
        return RunResult("miss", cause), ""
    return RunResult(report.outcome, report.reason, report.weak, report.strong, report.candidates), report.explanation
