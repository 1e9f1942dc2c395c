"""The RUN argument of the subcommands that look back."""

import os
from argparse import ArgumentParser

from xtrace.build import archive
from xtrace.build.record import BuildRecord
from xtrace.cli.options import add_setting_flags
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.history.entry import HistoryEntry, RunResult
from xtrace.history.trace_file import load_trace
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run


def add_run_argument(parser: ArgumentParser, *, files: bool = True) -> None:
    either = ", or a file from --trace" if files else ""
    text = f"an id from `xtrace show --list`{either} (default: the last run in this workspace)"
    parser.add_argument("run", nargs="?", metavar="RUN", help=text)
    add_setting_flags(parser, ("roots",))  # ROOT says whose history it is.


def find_recorded(call: Call) -> HistoryEntry:
    """The history's entry for RUN. Unlike `load_recorded`, this takes no trace file."""
    name = call.options.run
    if name == "":
        raise XtraceError("RUN is empty")
    try:
        return call.history.find(name)
    except XtraceError:
        if name and os.path.isfile(call.path(name)):
            raise XtraceError(f"{name} is a file; this needs an id from `xtrace show --list`") from None
        raise


def load_recorded(call: Call) -> tuple[HistoryEntry, Run]:
    """The entry and the run that RUN names. A run from a file gets an entry with no id."""
    name = call.options.run
    if not name or not os.path.exists(call.path(name)):
        entry = find_recorded(call)
        return entry, call.history.load(entry)
    run = load_trace(call.path(name))
    context = run.context
    times = (run.started_ns, run.ended_ns)
    return HistoryEntry(
        "", context.action.argv, context.cwd, context.roots.workspace, run.returncode, *times, RunResult()
    ), run


def load_build(call: Call, entry: HistoryEntry) -> BuildRecord | None:
    """The build record of a run. None if the run was no build, or started no step."""
    if entry.result.steps is None:
        return None
    store, roots = caches.open_cache(call.settings).backing_store, call.configuration.roots
    strong = entry.result.strong if entry.result.outcome == "hit" else None
    build = archive.load_run(store, entry.id, strong, roots, entry.started_ns)
    if not build and entry.result.steps["total"] > 1:
        raise XtraceError(f"the steps of run {entry.id} are no longer in the store")
    return build
