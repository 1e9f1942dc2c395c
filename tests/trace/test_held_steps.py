"""The supervisor's part in a build: holding steps, and playing a hit."""

import json
import os
import subprocess
import sys
import time

import psutil
from building import Builder
from support import BIN


def test_a_hit_with_very_many_arguments(workspace):
    builder = Builder(workspace)
    workspace.write("count", "#!/bin/sh\nseq $#\n", 0o755)
    for _ in range(2):
        done = builder.same_as_plain("./count $(seq 20000); :")
    assert [step.outcome for step in done.record().steps if step.program == "./count"] == ["hit"]


def test_a_step_whose_child_was_killed_by_another_is_not_stored(workspace):
    workspace.write("step", "#!/bin/sh\nsleep 60 & echo $!; wait\n", 0o755)
    done = Builder(workspace).build("sh", "-c", "./step | { read pid; kill -KILL $pid; }")
    assert [step.outcome for step in done.record().steps if step.program == "./step"] == ["uncacheable"]


def test_a_step_that_waited_for_a_signal_from_another_is_not_stored(workspace):
    code = """if True:
        import os, signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
        print(os.getpid(), flush=True)
        signal.sigwait([signal.SIGTERM])"""
    workspace.write("step", f"#!{sys.executable} -S\n{code}\n", 0o755)
    done = Builder(workspace).build("sh", "-c", "./step | { read pid; kill -TERM $pid; }")
    assert [step.reason.split(":")[0] for step in done.record().steps if step.program == "./step"] == ["interrupted"]


def test_a_step_that_makes_a_sibling_is_not_stored(workspace, program):
    (step,) = Builder(workspace).build("sh", "-c", f"{program('hiding')} sibling; :").record().steps
    assert step.outcome == "uncacheable"
    assert "CLONE_PARENT" in step.reason


def test_reading_makes_no_stops_though_every_descriptor_is_watched(workspace, program):
    workspace.write("one", "\x01")
    stops, total = map(int, Builder(workspace).build(program("uncancellable"), "one").stdout.split())
    assert total == 1000
    assert stops < 100


def test_loading_libraries_makes_no_stops(workspace, program):
    stops = [int(Builder(workspace).build(program("loading", "-ldl"), n).stdout) for n in ("0", "300")]
    assert stops[1] - stops[0] < 100


def test_whatever_changes_during_a_step_has_a_later_time_than_its_start(workspace, program):
    create = program("create", "-static")
    steps = Builder(workspace).build("sh", "-c", f"for n in $(seq 40); do {create} $n; done").record().steps
    assert len(steps) == 40
    assert [step.argv for step in steps if (workspace.root / step.argv[1]).stat().st_ctime_ns <= step.started_ns] == []


def test_more_steps_than_one_station_serves(workspace, program):
    create, builder = program("create", "-static"), Builder(workspace)
    for hits in (0, 150):
        assert builder.same_as_plain(f"for n in $(seq 150); do {create} $n; done", "rm -f *").steps["hit"] == hits


def test_the_build_goes_on_when_its_stations_are_killed(workspace, program):
    create = program("create", "-static")
    for name in ("reached", "resume"):
        os.mkfifo(workspace.root / name)
    script = f"{create} before; echo >reached; read line <resume; {create} after; :"
    argv = [BIN / "xtrace", "build", "--result", "result.json", "--", "sh", "-c", script]
    with subprocess.Popen(argv, cwd=workspace.root, env=workspace.env, stdin=subprocess.DEVNULL) as build:
        (workspace.root / "reached").read_text()
        (supervisor,) = [child for child in psutil.Process(build.pid).children() if child.name() == "xt-supervisor"]
        (station,) = supervisor.children()
        station.kill()
        while station.is_running():
            time.sleep(0.01)
        (workspace.root / "resume").write_text("\n")
    assert build.returncode == 0
    assert json.loads((workspace.root / "result.json").read_text())["steps"]["total"] == 2
