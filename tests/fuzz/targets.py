"""Each parser as a function of bytes. It may only return or raise XtraceError.

A target goes on to use what it has parsed, since a value of the wrong type does its harm later.
"""

import io
import os
import tempfile
from contextlib import closing, suppress
from functools import cache
from itertools import count
from pathlib import Path

from xtrace.audit.baseline import read_baseline
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.buildgraph.make.database import MakeDatabase
from xtrace.audit.buildgraph.ninja.manifest import read_statements
from xtrace.audit.depfiles import parse_depfile
from xtrace.build import archive
from xtrace.build.analysis.flow import Flow
from xtrace.build.analysis.misses import explain_misses
from xtrace.cli.render.process_tree import tree_lines
from xtrace.cli.render.statistics import total_rows
from xtrace.cli.render.summary import history_line, summary_lines
from xtrace.cli.run_analysis import timeline_of_steps
from xtrace.driver.remotes import remotes_of
from xtrace.evidence.pieces import Unpacking
from xtrace.export.formats import FORMATS
from xtrace.export.pathsets.candidate_json import read_candidate
from xtrace.export.request import ExportRequest
from xtrace.graph.node import decode_foreign_node, encode_node
from xtrace.history import entry as history
from xtrace.history.folder import read_archive
from xtrace.history.statistics import Statistics
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.explain import Explanation, key_differences, nearest
from xtrace.lookup.last_run import LastRun
from xtrace.lookup.result import decode_result, encode_result
from xtrace.model.digest import Blob, digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.model.globs import matcher
from xtrace.model.pathset import read_pathset, write_pathset
from xtrace.model.roots import Roots
from xtrace.model.timeline import Span
from xtrace.prime.plan import records
from xtrace.reapi.cache_entry import decode_entry
from xtrace.record.run_file import read_run, write_run
from xtrace.record.timeline import timeline_of_jobs
from xtrace.sandbox.images.catalog import Catalog
from xtrace.server.wire import parse_request
from xtrace.settings.files import find_files
from xtrace.settings.layers import load_settings
from xtrace.store.encoding import decode_record, encode_record
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record
from xtrace.store.remote import health
from xtrace.store.remote.packs import read_pack
from xtrace.tools.response_files import split_response_file
from xtrace.trace import layout
from xtrace.trace.decode import read_trace
from xtrace.trace.spool import read_frames

ROOTS = Roots({"ROOT": "/src/app"})
PACKED = (b"the larger blob", b"another")
IMAGE_DIGEST = "6" * 64
TARGETS = {}


def target(function):
    TARGETS[function.__name__.replace("_", "-")] = function
    return function


def attempt(name, data):
    """Whether the parser took the data."""
    try:
        return TARGETS[name](data) is not False
    except XtraceError:
        return False


@cache
def _scratch():
    return tempfile.TemporaryDirectory(prefix="xtrace-fuzz-")


def _file(name, data):
    path = Path(_scratch().name, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)  # ext4 flushes a file that is truncated and written again.
    path.write_bytes(data)
    return path


def _print(lines):
    "".join(lines).encode()


class _OneRecord:
    """A store that gives one record from a remote under every key, and its content for every blob."""

    def __init__(self, data, content):
        self.local, self._content = self, content
        self._record = Record(data, (Blob(digest_bytes(content), len(content)),), remote=True)

    def get_records(self, keys):
        return [self._record] * len(keys)

    def get_blobs(self, targets):
        for _, opened in targets:
            opened().write(self._content)
        return True


@target
def events(data):
    with open(_file("log", data), "r+b") as log:
        if len(data) >= layout.HEADER.size:
            # Or hardly any change of length would get past the header.
            header = layout.LogHeader(*layout.HEADER.unpack_from(data))
            os.pwrite(log.fileno(), layout.HEADER.pack(*header._replace(end=min(header.end, len(data)))), 0)
        trace = read_trace(log)
        assert all(event.process < len(trace.processes) for event in trace.events)


@target
def spool(data):
    list(read_frames(io.BytesIO(data)))


@target
def request(data):
    parse_request(data)


@target
def pathset(data):
    parsed = read_pathset(io.BytesIO(data))
    write_pathset(parsed, again := io.BytesIO())
    assert read_pathset(io.BytesIO(again.getvalue())) == parsed
    assert Candidate.of(parsed.entries).entries == parsed.entries


@target
def imported(data):
    parsed, action = read_candidate(io.BytesIO(data), ROOTS, {})
    Candidate.of(parsed.entries).absolute_paths(ROOTS)
    assert not action or action.cwd.startswith("/")


@target
def trace(data):
    run = read_run(io.BytesIO(data))
    write_run(run, again := io.BytesIO())
    assert read_run(io.BytesIO(again.getvalue())).accesses == run.accesses
    argv, times = run.context.action.argv, (run.started_ns, run.ended_ns)
    _print(
        summary_lines(
            history.HistoryEntry("", argv, run.context.cwd, "", run.returncode, *times, history.RunResult()), run
        )
    )
    _print(tree_lines(run, run.accesses, keep_idle=True))
    for name in ("json", "files", "buildxl", "chrome-trace"):
        subject = ExportRequest(run, run.ended_ns, print, _scratch().name, {}, timeline=lambda: timeline_of_jobs(run))
        FORMATS[name].write(subject, io.BytesIO())


@target
def history_entry(data):
    if not (entry := history.HistoryEntry.decode(data)):
        return False
    _print([history_line(entry), *summary_lines(entry, _some_run())])
    assert entry.result.steps is None or isinstance(entry.result.steps["total"], int)
    return Explanation.decode(entry.explanation) is not None


@cache
def _some_run():
    with open(max(Path(__file__).parent.parent.glob("formats/samples/*/trace.jsonl")), "rb") as file:
        return read_run(file)


@target
def statistics(data):
    totals = Statistics.decode(data)
    _print(f"{name}{value}" for name, value in total_rows(totals.plus(totals)))
    return totals != Statistics()


@target
def history_run(data):
    read_archive(io.BytesIO(data), "it")


@target
def explanation(data):
    if not (told := Explanation.decode(os.fsdecode(data))):
        return False
    other = Explanation("weak", [], "", ["cc", "x.c"], {"A": "1"}, "", {"x.c": "0"}, {"umask": "22"})
    nearest(told, {"other": other})
    os.fsencode("".join([*told.changes, *key_differences(other, told)]))
    return True


@target
def stored_pathset(data):
    try:
        candidate = Candidate(data)
    except ValueError:
        return False
    assert len(candidate.absolute_paths(ROOTS).paths) == len(candidate.entries)
    return True


@target
def stored_result(data):
    try:
        result = decode_result(data)
    except ValueError:
        return False
    assert decode_result(encode_result(result)) == result
    return True


@target
def last_run(data):
    note = LastRun.decode(data)
    assert all(isinstance(text, str) for texts in (note.pins, note.facts, note.rewritten) for text in texts)
    assert not note.candidate or len(note.pins) == len(note.candidate.paths)
    return note != LastRun()


@target
def record(data):
    try:
        parsed = decode_record(data)
    except ValueError:
        return False
    assert decode_record(encode_record(parsed)) == parsed
    return True


@target
def action_result(data):
    try:
        entry = decode_entry(data)
    except ValueError:
        return False
    assert all(len(bytes.fromhex(name)) == 32 and size > 0 for name, size in (entry.value, *entry.packs))
    return True


@target
def pack(data):
    blobs = [Blob(digest_bytes(content), len(content)) for content in PACKED]
    with closing(LocalStore(f"{_scratch().name}/store")) as store:
        for blob in blobs:
            store.files.remove(blob.digest)
        try:
            read_pack(blobs, io.BytesIO(data), store)
        except ValueError:
            return False
        assert all(map(store.files.intact_size, blobs))
    return True


@target
def remote_health(data):
    _file(f"{health.FOLDER}/remote.health", data)
    state = health.Health(_scratch().name, "remote")
    known = state.failures()
    assert all(isinstance(name, str) for name in known.damaged)
    state.lookup_failed("failed", slowly=True, damaged="hash")
    state.note_skipped()
    os.fsencode(state.claim_warning())
    return known != health.Failures()


@target
def build_record(data):
    (build,) = archive.load(_OneRecord(b"", data), ["0" * 64])
    if not build:
        return False
    for steps in (build.steps, archive.cover(build, {"ROOT": "/other"}, 0, 0, count(1))):
        flow = Flow(steps, None)
        command = Span(0, None, "make", ["make"], "/", 0, 1, "miss")
        timeline = timeline_of_steps(command, flow, explain_misses(flow, iter([("earlier", build)])))
        assert timeline.critical_ns >= 0 and len(timeline.lanes) == len(steps) + 1
    assert build.counts.total >= build.counts.hit and build.saved_ns >= 0
    os.fsencode("".join(entry.path for step in build.steps for entry in step.pathset.entries))
    return True


@target
def priming_record(data):
    store = _OneRecord(b'["%s", 1]' % (b"0" * 64), data)
    actions = records.load(store, ["0" * 64], ROOTS, trust_remotes=True)
    for action in actions:
        os.fsencode("".join([action.command.argv[0], *action.sources, *action.needs]))
        assert abs(action.duration_ns) < 1 << 63 and 0 <= action.command.umask <= 0o777
    return bool(actions)


@target
def graph_node(data):
    if not (node := decode_foreign_node(data)):
        return False
    assert decode_foreign_node(encode_node(node)).blobs == node.blobs
    return True


@target
def image(data):
    _file(f"images/fuzzed/{IMAGE_DIGEST}/empty", b"")
    _file("images/fuzzed/image.json", data)
    found = Catalog(_scratch().name).find("fuzzed")
    assert abs(found.size + found.created) < 1 << 64
    os.fsencode(found.origin)


@target
def baseline(data):
    read_baseline(str(_file("baseline.json", data)))


@target
def settings(data):
    folder = str(_file("project/xtrace.toml", data).parent)
    env = {"HOME": _scratch().name}
    loaded = load_settings((), env, find_files(folder, env), folder)
    remotes_of(loaded)  # Nothing connects.
    matcher(loaded.inputs, folder, Roots({"ROOT": folder}))("/src/a.c")


@target
def depfile(data):
    parsed = parse_depfile(os.fsdecode(data))
    assert not parsed or all(all(names) for names in parsed)
    return bool(parsed)


@target
def response_file(data):
    return bool(split_response_file(data))


@target
def make_database(data):
    database = MakeDatabase(os.fsdecode(data))
    database.names_in("MAKEFILE_LIST")
    return bool(database.rules)


@target
def ninja_manifest(data):
    # What it includes stays in the scratch folder.
    text = data.replace(b"/", b"_") if b"include" in data or b"subninja" in data else data
    with suppress(UnknownGraph):
        for statement in read_statements(str(_file("ninja/build.ninja", text).parent), "build.ninja"):
            assert any(statement.outputs.values())
            statement.value("command", for_shell=True)
        return True
    return False


@target
def audited_archive(data):
    pieces = Unpacking(str(_file("output", data)))
    return len(list(pieces)) > 1 and not pieces.gap
