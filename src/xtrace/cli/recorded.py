"""The RUN argument of the subcommands that look back."""

import os
from argparse import ArgumentParser

from xtrace.cli.call import Call
from xtrace.history.entry import Entry, Result
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.record.run_file import read_run


def add_run_argument(parser: ArgumentParser) -> None:
    text = "an id from `xtrace show --list`, or a file from --trace (default: the last run in this workspace)"
    parser.add_argument("run", nargs="?", metavar="RUN", help=text)


def load_recorded(call: Call) -> tuple[Entry, Run]:
    """A run from a file gets an entry with no id."""
    name = call.options.run
    if name == "":
        raise XtraceError("RUN is empty")
    if name is None or not os.path.exists(call.path(name)):
        entry = call.history.find(name)
        return entry, call.history.load(entry)
    try:
        with open(call.path(name), "rb") as file:
            run = read_run(file)
    except XtraceError as error:
        raise XtraceError(f"{name} is not a usable --trace file: {error}") from None
    context = run.context
    times = (run.started_ns, run.ended_ns)
    return Entry("", context.action.argv, context.cwd, context.roots.workspace, run.returncode, *times, Result()), run
