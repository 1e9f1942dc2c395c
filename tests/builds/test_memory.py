"""A build gives back the memory of its finished steps, and loses nothing that they did."""

import json
import os
import resource
import tempfile
import tracemalloc
from contextlib import closing

import pytest
from helpers.building import PAUSE, Builder, last_build, paused_build
from helpers.workspace import need

from xtrace.build import archive
from xtrace.build.record import BuildRecord, Step
from xtrace.model.errors import XtraceError
from xtrace.record.step_summary import encode_summary
from xtrace.record.summary_file import SummaryFile, load_summary
from xtrace.store.local import LocalStore

HEADERS = [f"include/{'long' * 30}{number}.h" for number in range(200)]
COMPILES = 24
SUMMARY = "x" * 1000


@pytest.fixture
def project(workspace):
    """Each compile logs about 100 kB, and has a summary of as much."""
    need("gcc", "make")
    for header in HEADERS:
        workspace.write(header, "")
    workspace.write("all.h", "".join(f'#include "{header}"\n' for header in HEADERS))
    for number in range(COMPILES):
        workspace.write(f"{number}.c", '#include "all.h"\n')
    objects = " ".join(f"{number}.o" for number in range(COMPILES))
    workspace.write("Makefile", f".SUFFIXES:\nall: {objects}\n%.o: %.c\n\t@gcc -c $<\n")
    return workspace


def sources_in(paths):
    own = (path.removeprefix("${ROOT}/") for path in paths if path.startswith("${ROOT}/"))
    return {path for path in own if path.endswith((".c", ".h"))}


def all_sources():
    return {"all.h", *HEADERS, *(f"{number}.c" for number in range(COMPILES))}


def test_finished_compiles_leave_little_in_the_log(project):
    # The make is a step whose events lie among those of its compiles, and are read when these are long gone.
    project.write("Makefile", (project.root / "Makefile").read_text() + f"last: all\n\t@{PAUSE}\n")
    with paused_build(project, "make -j4 last; :") as supervisor:
        held = os.stat(f"/proc/{supervisor.pid}/fd/3").st_blocks * 512
    assert held < 1 << 20
    make, *inner = last_build(project).record().steps
    compiles = [step for step in inner if step.argv[0] == "gcc"]
    assert [step.outcome for step in compiles] == ["miss"] * COMPILES
    for step in compiles:
        assert sources_in(entry.path for entry in step.pathset.entries) == {"all.h", *HEADERS, step.argv[-1]}
    assert sources_in(entry.path for entry in make.pathset.entries) >= all_sources()


def test_a_nested_trace_keeps_its_events_and_reads_the_summaries(project):
    script = "make -j4 0.o 1.o 2.o 3.o; xtrace --pathset ../inner.json -- sh -c 'make -B -j4; :'"
    built = Builder(project).build("sh", "-c", script)
    assert built.stderr == ""
    inner = json.loads((project.root.parent / "inner.json").read_text())
    assert sources_in(entry["path"] for entry in inner["entries"]) >= all_sources()


@pytest.fixture
def summary_file():
    with tempfile.TemporaryFile() as file:
        status = os.fstat(file.fileno())
        yield SummaryFile(os.getpid(), file.fileno(), status.st_dev, status.st_ino)


def test_a_summary_that_does_not_fit_on_disk_stays_in_the_log(summary_file):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1500, limits[1]))
    try:
        logged = [summary_file.add(SUMMARY) for _ in range(3)]
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    logged.append(summary_file.add(SUMMARY.upper()))
    assert [len(text) < 100 for text in logged] == [True, False, False, True]
    assert list(map(load_summary, logged)) == [SUMMARY] * 3 + [SUMMARY.upper()]


def test_another_file_under_the_same_number_is_neither_written_nor_read(summary_file):
    reference = summary_file.add(SUMMARY)
    with tempfile.TemporaryFile() as other:
        os.dup2(other.fileno(), summary_file.descriptor)
        assert summary_file.add(SUMMARY) == SUMMARY
        assert other.read() == b""
        with pytest.raises(XtraceError, match="summary cannot be read"):
            load_summary(reference)


def test_a_large_record_is_saved_and_loaded_in_a_fraction_of_its_size(tmp_path):
    def step(number):
        paths = [*HEADERS[number % 7 :], f"{number},\n\xe9.c"]
        entries, seen = json.dumps({"read": paths}), dict.fromkeys(paths, "0" * 100)
        return Step(number, 0, ["cc", paths[-1]], "/cc", "/", "miss", 0, 0, 0, seen=seen, entries=entries)

    numbers, key = range(1, 501), archive.run_key("run")
    summaries = (encode_summary(each.head(), each.entries, None) for each in map(step, numbers))
    with closing(LocalStore(str(tmp_path))) as store:
        tracemalloc.start()
        try:
            archive.save(store, key, BuildRecord.of_summaries(summaries, {}))
            (loaded,) = archive.load(store, [key])
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    expected = list(BuildRecord(list(map(step, numbers)), {}).lines())
    assert list(loaded.lines()) == expected
    assert peak < sum(map(len, expected)) / 3
