"""`xtrace audit`: run a command, and report why it is unsafe to cache or share."""

import os
from argparse import ArgumentParser
from functools import partial

from xtrace.audit.baseline import Baseline, baseline_text, check_replaceable, read_baseline
from xtrace.audit.examine import checked_allowlist, examine
from xtrace.audit.formats import text
from xtrace.audit.report import FORMATS, Report
from xtrace.cli import snapshots
from xtrace.cli.options import add_run_options
from xtrace.cli.render.terminal import Painter
from xtrace.driver import command
from xtrace.driver.call import Call
from xtrace.driver.output.destination import Destination, ReplyStreams
from xtrace.driver.output.reports import Reports
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.server.wire import AskPrivately, Finish, Launch, Reply

FOUND_ERRORS = 1
SUFFIXES = {".sarif": "sarif", ".sarif.json": "sarif", ".json": "json", ".html": "html", ".htm": "html"}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--reproduce", action="store_true", help="also rerun in varied copies, and compare the outputs")
    parser.add_argument("--format", choices=FORMATS, help="the report's form (default: by its suffix, or text)")
    parser.add_argument("--report", metavar="FILE", help="write the report here")
    parser.add_argument("--baseline", metavar="FILE", help="do not count the findings that this file holds")
    parser.add_argument("--update-baseline", action="store_true", help="write this run's findings to the baseline")
    add_run_options(parser, caches=False)


def command_start(call: Call) -> Reply:
    if call.options.reproduce and call.settings.sandboxed:
        raise XtraceError("--reproduce makes sandboxes of its own, so it cannot go with --sandbox or --image")
    destinations = _destinations(call)
    if not call.private and (call.options.reproduce or any(place.needs_own_process for place in destinations)):
        return AskPrivately()
    for destination in destinations:
        destination.check()
    _baseline(call)
    checked_allowlist(call.context())
    launch = command.command_start(call.uncached())
    if isinstance(launch, Launch):
        launch.reports = [*launch.reports, *(place.path for place in destinations if place.is_file)]
        if call.options.reproduce:
            snapshots.take(call, "--reproduce")
    return launch


def command_end(call: Call) -> Finish:
    return command.command_end(call.uncached(), partial(_audit, call))


def _audit(call: Call, recorded: Run, finish: Finish) -> None:
    if not call.options.reproduce:
        report = examine(recorded, _baseline(call))
    else:
        with snapshots.resume(call, "--reproduce") as snapshot:
            report = examine(recorded, _baseline(call), snapshot)

    streams = ReplyStreams(finish)
    if call.options.update_baseline:
        _update_baseline(call, report, streams)
    _write_report(call, report, streams)
    if not recorded.returncode and not report.passed:
        finish.returncode = FOUND_ERRORS


def _destinations(call: Call) -> list[Destination]:
    options = call.options
    if options.update_baseline and options.baseline is None:
        raise XtraceError("--update-baseline needs --baseline FILE")
    given = {"--report": options.report, "--baseline": options.baseline if options.update_baseline else None}
    destinations = [Destination(call, flag, path) for flag, path in given.items() if path is not None]
    files = [place.path for place in destinations if place.is_file] + Reports(call).paths
    if options.baseline is not None and not options.update_baseline:
        files.append(os.path.realpath(call.path(options.baseline)))
    if shared := [path for path in files if path != os.devnull and files.count(path) > 1]:
        raise XtraceError(f"two options both name the file {shared[0]!r}")
    return destinations


def _baseline(call: Call) -> Baseline:
    if call.options.baseline is None:
        return frozenset()
    if call.options.update_baseline:
        check_replaceable(call.path(call.options.baseline))
        return frozenset()
    return read_baseline(call.path(call.options.baseline))


def _update_baseline(call: Call, report: Report, streams: ReplyStreams) -> None:
    if report.run.returncode:
        call.warn("the baseline was left as it is, since the command failed")
        return
    with Destination(call, "--baseline", call.options.baseline).open(streams) as file:
        file.write(baseline_text(report.findings).encode())
    report.findings, report.known = (), report.findings


def _write_report(call: Call, report: Report, streams: ReplyStreams) -> None:
    """Write the report: text to stderr, as a compiler does, and other forms to stdout.

    A file does not silence the text.
    """
    path, form = call.options.report, call.options.format
    form = form or next((name for suffix, name in SUFFIXES.items() if (path or "").lower().endswith(suffix)), "text")
    destination = None if path is None and form == "text" else Destination(call, "--report", path or "-")
    if destination:
        with destination.open(streams) as file:
            file.write(report.render(form).encode())
    if not destination or (destination.is_file and form != "text"):
        streams.write(2, text.render(report, Painter(call.request.env, call.has_terminal)).encode())
