"""`xtrace export`: a recorded run in another tool's format."""

import io
import os
import sys
from argparse import ArgumentParser, Namespace
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import BinaryIO

from xtrace.cli.caller_environment import caller_environment
from xtrace.cli.options import add_target_option
from xtrace.cli.recorded import add_run_argument, load_recorded
from xtrace.cli.run_analysis import RunAnalysis
from xtrace.driver.call import Call
from xtrace.driver.output.destination import replace_atomically
from xtrace.export.depfiles.consumer import find_consumer
from xtrace.export.formats import FORMATS, Format
from xtrace.export.request import ExportRequest
from xtrace.lookup.relax.rooted_text import moved_text
from xtrace.lookup.result import PRINTED, decode_result
from xtrace.model.errors import XtraceError
from xtrace.store.protocol import read_bytes


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--format", required=True, choices=FORMATS, metavar="FORMAT", help=", ".join(FORMATS))
    parser.add_argument("-o", "--output", metavar="PATH", help="write this file, not stdout; for reapi, a folder")
    add_target_option(parser)
    parser.add_argument("--null", action="store_true", help="files: end each name with NUL")
    parser.add_argument("--absolute", action="store_true", help="files: absolute paths, outside the workspace too")
    parser.add_argument("--env", action="append", metavar="NAME[=VALUE]", help="reapi: give the action this variable")
    add_run_argument(parser)


def main(call: Call) -> int:
    chosen, given = FORMATS[call.options.format], call.options.output
    _check_options(chosen, call.options)
    request = _request(call)
    if request.run.incomplete:
        call.warn(f"the trace is incomplete: {'; '.join(request.run.incomplete)}")
    if given in (None, "-"):
        stdout = request.consumer.redirected if request.consumer else None
        chosen.write(replace(request, destination=stdout), sys.stdout.buffer)
        return 0
    try:
        _write_to(call.path(given), chosen, request)
    except OSError as error:
        raise XtraceError(f"cannot write --output {given!r}: {error.strerror}") from None
    return 0


def _check_options(chosen: Format, options: Namespace) -> None:
    for flag in {flag for row in FORMATS.values() for flag in row.options}.difference(chosen.options):
        if getattr(options, flag[2:].replace("-", "_")):
            raise XtraceError(f"{flag} does not apply to --format {chosen.name}")
    if chosen.is_folder and options.output in (None, "-"):
        raise XtraceError(f"--format {chosen.name} writes a folder; name it with --output")


def _request(call: Call) -> ExportRequest:
    entry, run = load_recorded(call)
    return ExportRequest(
        run,
        entry.ended_ns,
        call.warn,
        call.settings.dir,
        caller_environment(),
        consumer=find_consumer(call.request.pid),
        targets=call.options.depfile_target or (),
        variables=call.options.env or (),
        is_from_file=not entry.id,
        absolute=call.options.absolute,
        null=call.options.null,
        spool=partial(_stored_spool, call, entry.result.strong),
        timeline=lambda: RunAnalysis(call, entry, run).timeline,
        result=entry.result,
    )


def _write_to(path: str, chosen: Format, request: ExportRequest) -> None:
    consumer = request.consumer and request.consumer._replace(redirected=None)
    real = replace(request, destination=os.path.realpath(path), consumer=consumer)
    if chosen.is_folder:
        chosen.write(real, sys.stdout.buffer)
    elif os.path.isfile(path) or not os.path.exists(path):
        with replace_atomically(os.path.realpath(path)) as file:
            chosen.write(real, file)
    else:
        with open(path, "ab") as stream:
            chosen.write(replace(real, destination=None), stream)


def _stored_spool(call: Call, strong: str | None) -> BinaryIO | None:
    """What the command printed, from its stored result. The history does not keep that."""
    if not strong:
        return None
    from xtrace.store.tiers import open_store

    with closing(open_store(call.settings.dir, size_limit=call.settings.cache_size)) as store:
        (record,) = store.get_records([strong])
        if record and not (blob := (result := decode_result(record.data)).spool):
            return None
        if record and blob and (spool := read_bytes(store, blob)) is not None:
            text = result.rooted_text
            return io.BytesIO(moved_text(text, PRINTED, call.workspace, spool) if text else spool)
    raise XtraceError("what the command printed is no longer in the store")
