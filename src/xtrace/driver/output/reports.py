"""The files that a run writes on request: one row for each flag."""

import json
import os
import shutil
import time
from collections.abc import Callable, Sequence
from typing import BinaryIO, NamedTuple

from xtrace.driver.call import Call
from xtrace.driver.output.destination import Destination, ReplyStreams
from xtrace.export.depfiles.consumer import find_consumer
from xtrace.export.formats import FORMATS
from xtrace.export.request import ExportRequest
from xtrace.history.entry import HistoryEntry
from xtrace.history.folder import ReservedEntry
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import write_pathset
from xtrace.record.run import Run
from xtrace.record.run_file import write_run


class FinishedRun(NamedTuple):
    """What the reports and the history are made from, once a command has run or hit."""

    entry: HistoryEntry
    run: Callable[[], Run]
    explanation: Callable[[], str] = str
    """`run` and `explanation` are made only when someone asks, or after the reply."""

    def fill(self, slot: ReservedEntry) -> None:
        slot.fill(lambda: self.entry._replace(explanation=self.explanation()), self.run)


class ReportFlag(NamedTuple):
    """One flag that asks for a report, and how to write that report."""

    name: str
    help: str
    write: Callable[[FinishedRun, BinaryIO, "Reports"], object]


def result_fields(entry: HistoryEntry) -> dict[str, object]:
    return {**entry.result.fields(), "returncode": entry.returncode, "run": entry.id}


def _write_result(done: FinishedRun, file: BinaryIO, _: "Reports") -> None:
    fields = {"format": "xtrace-result", "version": 1, **result_fields(done.entry)}
    file.write(json.dumps(fields).encode() + b"\n")


def _write_depfile(done: FinishedRun, file: BinaryIO, reports: "Reports") -> None:
    files = reports.files
    write_depfile(reports.call, done.run(), file, files.get("depfile"), list(files.values()))


REPORTS = (
    ReportFlag(
        "pathset", "write the inputs and outputs as JSON", lambda done, file, _: write_pathset(done.run().pathset, file)
    ),
    ReportFlag(
        "trace", "write processes and accesses as JSON Lines", lambda done, file, _: write_run(done.run(), file)
    ),
    ReportFlag("result", "write the outcome as JSON", _write_result),
    ReportFlag("depfile", "write a depfile for make or ninja", _write_depfile),
)


class Reports:
    """The reports that one call asks for."""

    def __init__(self, call: Call) -> None:
        self.call = call
        given = [(report, getattr(call.options, report.name)) for report in REPORTS]
        self._wanted = [(row, Destination(call, f"--{row.name}", path)) for row, path in given if path is not None]

    def __bool__(self) -> bool:
        return bool(self._wanted)

    @property
    def paths(self) -> list[str]:
        """The value of `Launch.reports`. A stream is no output, but must be listed, or the launcher would close it."""
        return [destination.path if destination.is_file else os.devnull for _, destination in self._wanted]

    @property
    def files(self) -> dict[str, str]:
        return {report.name: destination.path for report, destination in self._wanted if destination.is_file}

    @property
    def need_trace(self) -> bool:
        return any(report.name != "result" for report, _ in self._wanted)

    @property
    def need_own_process(self) -> bool:
        return any(destination.needs_own_process for _, destination in self._wanted)

    def check(self) -> None:
        for _, destination in self._wanted:
            destination.check()
        files = [path for path in self.paths if path != os.devnull]
        if shared := [path for path in files if files.count(path) > 1]:
            raise XtraceError(f"two reports would both be written to {shared[0]!r}")

    def write(self, finished: FinishedRun, streams: ReplyStreams) -> None:
        for report, destination in self._wanted:
            with destination.open(streams) as file:
                report.write(finished, file, self)


def write_depfile(call: Call, run: Run, file: BinaryIO, path: str | None, reports: Sequence[str]) -> None:
    """Write the depfile for --depfile. `path` is None for a stream."""
    if run.returncode and path and os.path.isfile(path) and os.path.getsize(path):
        # A command that stopped early has seen too little. The old rule made it run, and will do so again.
        with open(path, "rb") as old:
            shutil.copyfileobj(old, file)
        return
    consumer = find_consumer(call.request.pid)
    subject = ExportRequest(
        run,
        time.time_ns(),
        call.warn,
        call.settings.dir,
        call.request.env,
        destination=path,
        beside=reports,
        consumer=consumer,
        targets=call.options.depfile_target or (),
    )
    name = call.options.depfile_format
    FORMATS[(consumer.tool or "depfile") if name == "auto" else name].write(subject, file)
