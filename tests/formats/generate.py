"""Writes one sample of every stored format with today's writers: `python tests/formats/generate.py FOLDER`.

All come from one made-up run, so they hold nothing of the machine that wrote them.
"""

import io
import shutil
import sys
import tempfile
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

from xtrace.audit.baseline import baseline_text
from xtrace.audit.finding import Finding
from xtrace.audit.report import Report, SystemFolder
from xtrace.audit.rules import Level
from xtrace.build import archive
from xtrace.build.record import BuildRecord, Step
from xtrace.driver.output.reports import REPORTS, FinishedRun
from xtrace.export.pathsets.candidate_json import write_candidate
from xtrace.graph.node import TaskNode
from xtrace.graph.persist.saved import SavedGraph
from xtrace.history import entry as history
from xtrace.history.folder import History
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.explain import Explanation
from xtrace.lookup.key.facts import FACTS, Facts
from xtrace.lookup.last_run import LastRun, last_run_key
from xtrace.lookup.result import Result, StoredOutput, encode_result
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.digest import Blob, digest_bytes
from xtrace.model.pathset import Entry, Kind, Output, OutputKind, Pathset
from xtrace.model.roots import Roots
from xtrace.prime import action as prime
from xtrace.prime.plan import records
from xtrace.record.run import Access, Obstacle, Run
from xtrace.record.step_summary import encode_groups, group_entries
from xtrace.sandbox.images.catalog import Catalog
from xtrace.store.protocol import Record
from xtrace.store.tiers import open_store
from xtrace.trace.events import Process, State

ROOT, TIME = "/src/app", 1_700_000_000 * 10**9
WEAK, STRONG = "1" * 64, "2" * 64
ARGV = ("cc", "-I/src/app/near", "-c", "m.c")
OBJECT, PRINTED = b"an object file\n", b"\x02\x09\x00\x00\x00warning!\n"
PATHSET = Pathset(
    (
        Entry("${ROOT}/caf\udce9.h", Kind.PROBE, stamped=True),
        Entry("${ROOT}/m.c", Kind.READ),
        Entry("${ROOT}/near", Kind.ENUMERATE),
        Entry("${ROOT}/near/v.h", Kind.MISS),
        Entry("/usr/bin/cc", Kind.SYMLINK),
    ),
    (Output("${ROOT}/m.o"), Output("${ROOT}/newest", OutputKind.SYMLINK)),
)
SETTINGS = """\
version = 1
cache = true
cache-size = "2GiB"
inputs = ["*.c"]
pass-env = ["CI_JOB_ID"]
remote = ["https://cache.example.com/app"]

[roots]
SDK = "/opt/sdk"

[[rule]]
programs = ["mycc"]
traits = ["ignores-cwd"]
when = ["-c"]

[[allow]]
programs = ["git"]
paths = [".git/**"]

[element.lib]
sources = "lib"

[element.app]
sources = "app"
artifacts = ["out"]
depends = ["lib"]
"""


def generate(folder):
    """Fills a new folder."""
    folder.mkdir(parents=True)
    run = _run()
    with patch("time.time", lambda: TIME / 1e9), patch("time.time_ns", lambda: TIME):
        _write_files(folder, run)
        _write_results(folder / "store", folder / "remote")
        _write_build(folder / "store", run)
        _write_history(folder / "store", run)
        _write_graph(folder / "store")
        _write_image(folder / "store")
    for passing in ("uploads", "tmp", "images/.unfinished"):
        shutil.rmtree(folder / "store" / passing, ignore_errors=True)
    for lock in folder.rglob("*.lock"):
        lock.unlink()


def _run():
    action = Action(ARGV, cwd=ROOT, env={}, inputs=["*.c"], outputs=["m.o"], ignore=["*.log"], pass_env=["CI"])
    return Run(
        Context(action, ROOT, Roots({"ROOT": ROOT}), 0o22),
        0,
        [
            Process(0, 100, None, None, ARGV, ROOT, "/usr/bin/gcc", TIME, TIME + 900, 0, True),
            Process(1, 101, 100, 0, ("as", "-o", "m.o"), ROOT, "/usr/bin/as", TIME + 300, TIME + 800, 0, True),
        ],
        [Access(0, "read", "${ROOT}/m.c"), Access(0, "miss", "${ROOT}/near/v.h"), Access(1, "write", "${ROOT}/m.o")],
        PATHSET,
        incomplete=[],
        obstacles=[Obstacle("network", "as connected to 192.0.2.1:80", 1)],
        before={"${ROOT}/m.c": State(0o100644, 0, 0, 0, 0, 0, 0)},
        effects={},
        knows_location=False,
        started_ns=TIME,
        ended_ns=TIME + 1000,
    )


def _entry():
    told = Explanation("strong", ["${ROOT}/m.c changed"], WEAK, ARGV, {"LANG": "0a1b2c3d4e"}, "5f6a7b8c9d", {}, {})
    result = history.RunResult("miss", "", WEAK, STRONG, 3, {"total": 2, "hit": 1, "primed": 0})
    return history.HistoryEntry("00c0ffee00", ARGV, ROOT, ROOT, 0, TIME, TIME + 1000, result, told.encode())


def _write_files(folder, run):
    names = {"pathset": "pathset.json", "trace": "trace.jsonl", "result": "result.json"}
    for report in (report for report in REPORTS if report.name in names):
        with open(folder / names[report.name], "wb") as file:
            report.write(FinishedRun(_entry(), lambda: run), file, None)
    with open(folder / "export.json", "wb") as file:
        write_candidate(SimpleNamespace(run=run), file)
    findings = [
        Finding("undeclared-read", Level.ERROR, "${ROOT}/gen.h", "as read it", "add --input gen.h", 1, ("cc", "as")),
        Finding("non-reproducible", Level.ERROR, "${ROOT}/m.o", "it differs", "drop __TIME__", factor="time"),
    ]
    (folder / "audit.json").write_text(Report(run, findings, system=[SystemFolder("/usr", 2)]).render("json"))
    (folder / "baseline.json").write_text(baseline_text(findings))
    (folder / "xtrace.toml").write_text(SETTINGS)


def _write_results(store_folder, remote_folder):
    blobs = {Blob(digest_bytes(data), len(data)): (lambda data=data: io.BytesIO(data)) for data in (OBJECT, PRINTED)}
    made, spool = blobs
    outputs = (
        StoredOutput("${ROOT}/m.o", OutputKind.FILE, 0o644, made, turn=1),
        StoredOutput("${ROOT}/newest", OutputKind.SYMLINK, link="m.o"),
    )
    result = Result(outputs, ("${ROOT}/m.s",), spool, "3" * 64, Facts.TERMINAL, 1000)
    candidate = Candidate.of(PATHSET.entries, Facts.TERMINAL)
    # The remote is filled from another store, since a queue of uploads names its remote's path.
    with tempfile.TemporaryDirectory() as other:
        for folder, remotes in ((store_folder, []), (other, [remote_folder.as_uri()])):
            with closing(open_store(folder, remotes=remotes)) as store:
                store.put_blobs(blobs)
                store.put_records({STRONG: Record(encode_result(result), result.blobs)})
                store.add_candidate(WEAK, candidate.data)
                note = LastRun(
                    candidate,
                    pins=("pin",) * len(PATHSET.entries),
                    facts=("",) * len(FACTS),
                    rewritten=("${ROOT}/m.c",),
                )
                store.local.put_records({last_run_key(WEAK): Record(note.encode())})


def _write_build(store_folder, run):
    common = {"cwd": ROOT, "started_ns": TIME, "ended_ns": TIME + 500, "duration_ns": 500}
    read, made = (encode_groups(group_entries(each)) for each in (PATHSET.entries, [Entry("${ROOT}/m.o", Kind.READ)]))
    steps = [
        Step(1, 0, ARGV, "/usr/bin/cc", outcome="hit", strong=STRONG, outputs=PATHSET.outputs, entries=read, **common),
        Step(2, 0, ("ld", "m.o"), "/usr/bin/ld", outcome="miss", entries=made, **common),
    ]

    def speculative(id, element, argv, **fields):
        command = prime.RecordedCommand(argv, f"/usr/bin/{argv[0]}", "\0ROOT\0", 0o22, "", ["null", "pipe", "pipe"])
        return prime.SpeculativeAction(id, element, command, 500, temporary_folders=["/tmp"], **fields)

    compiling = speculative(
        "a", "lib", ["cc", "m.c"], entries=PATHSET.entries, outputs=["${ROOT}/m.o"], built_paths={}, overlays={}
    )
    linking = speculative(
        *("b", "", ["ld", "m.o"]),
        entries=[Entry("${ROOT}/m.o", Kind.READ)],
        outputs=["${ROOT}/app"],
        built_paths={"${ROOT}/m.o": prime.BuiltPath(0o100644)},
        overlays={"${ROOT}/m.o": prime.Overlay(prime.OverlayKind.ACTION, "lib", "${ROOT}/m.o", "a")},
    )
    with closing(open_store(store_folder)) as store:
        archive.save(store, archive.run_key(_entry().id), BuildRecord(steps, {"ROOT": ROOT}))
        records.save(store, records.Keys.of(run.context), [compiling, linking], {"lib": [], "": ["lib"]})


def _write_history(store_folder, run):
    History(str(store_folder), ROOT, 10).reserve(_entry()).fill(_entry, lambda: run)


def _write_graph(store_folder):
    graph = SavedGraph(str(store_folder), ROOT, print)
    graph.put('T["report",["n.txt"]]', TaskNode([('T["sign",["n.txt"]]', "4" * 32, 0)], "5" * 32, '"positive"'))
    graph.save()


def _write_image(store_folder):
    def fill(root):
        Path(root, "hello").write_text("hello\n")
        Path(root, "hello").chmod(0o644)

    Catalog(str(store_folder)).add("tiny", "imported from tiny.tar", fill)


if __name__ == "__main__":
    generate(Path(sys.argv[1]).absolute())
