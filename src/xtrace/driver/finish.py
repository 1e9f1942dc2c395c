"""What follows both a hit and a run: the entry in the history, and the reports."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.messages import describe
from xtrace.driver.output.destination import ReplyStreams
from xtrace.driver.output.reports import FinishedRun, Reports
from xtrace.history.entry import HistoryEntry, RunResult
from xtrace.history.folder import new_id
from xtrace.model.context import Context
from xtrace.model.pathset import OutputKind, Pathset
from xtrace.record.run import Access, Effect, Run
from xtrace.server.wire import Finish
from xtrace.trace.events import Process, Trace

OUTPUT_OPS = {
    OutputKind.FILE: "write",
    OutputKind.DIRECTORY: "mkdir",
    OutputKind.SYMLINK: "link",
    OutputKind.DELETED: "delete",
}


class Ending(NamedTuple):
    """The status and the times of a hit, which has no trace to take them from."""

    returncode: int
    started_ns: int
    ended_ns: int


def history_entry(call: Call, run: Run | Trace | Ending, result: RunResult) -> HistoryEntry:
    times = (run.started_ns, run.ended_ns)
    return HistoryEntry(new_id(), call.command, call.cwd, call.workspace, run.returncode, *times, result)


def finish_with(call: Call, finished: FinishedRun, reports: Reports, finish: Finish | None = None) -> Finish:
    """Add the run to the history and write its reports. Returns `finish`, or a new reply, with what they print."""
    finish = finish or Finish()
    if call.settings.history_limit:
        _add_to_history(call, finished)
    streams = ReplyStreams(finish)
    reports.write(finished, streams)  # Failure is an error: whoever asked for a file must not go on with an old one.
    return finish


def _add_to_history(call: Call, finished: FinishedRun) -> None:
    with _warning_on_failure(call):
        slot = call.history.reserve(finished.entry)

        def fill() -> None:
            with _warning_on_failure(call):
                finished.fill(slot)

        if call.private:  # There is no next reply that could carry a warning.
            fill()
        else:
            call.later(fill)


@contextmanager
def _warning_on_failure(call: Call) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = describe(error)
        if not caches.warnings:  # One warning is enough for a broken store.
            caches.warnings.append(f"cannot keep the history in {call.settings.dir}: {cause}")


def replayed_run(context: Context, pathset: Pathset, pid: int, returncode: int, started_ns: int, ended_ns: int) -> Run:
    """A Run for a hit. The store keeps no process tree, so one process stands for the whole command."""
    process = Process(0, pid, None, None, context.action.argv, context.cwd, "", started_ns, ended_ns, returncode, True)
    accesses = [Access(0, entry.kind.value, entry.path) for entry in pathset.entries]
    accesses += [Access(0, OUTPUT_OPS[output.kind], output.path) for output in pathset.outputs]
    return Run(
        context,
        returncode,
        [process],
        accesses,
        pathset,
        incomplete=(),
        obstacles=(),
        before={},
        effects={output.path: Effect() for output in pathset.outputs},
        knows_location=False,
        started_ns=started_ns,
        ended_ns=ended_ns,
    )
