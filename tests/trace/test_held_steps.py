"""The supervisor's part in a build: holding steps, and playing a hit."""

import os
import resource
import shutil
import sys
import threading

import psutil
import pytest
from helpers.building import PAUSE, Builder, last_build, paused_build
from helpers.workspace import wait_until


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


def test_many_steps_in_turn(workspace, program):
    # Under this name it stays a step, however quick it is.
    create, builder = shutil.copy(program("create", "-static"), workspace.root.parent / "ar"), Builder(workspace)
    for hits in (0, 150):
        assert builder.same_as_plain(f"for n in $(seq 150); do {create} $n; done", "rm -f *").steps["hit"] == hits


FORKING_STEP = "#!/bin/sh\nsleep 1\n" + "( (printf x; :); :)\n" * 30


def test_the_build_goes_on_when_a_helper_is_killed(workspace, program):
    create = program("create", "-static")
    script = f"{create} before; {PAUSE}; {create} during; {create} after; :"

    def kill_the_next_helper():
        try:
            wait_until(supervisor.children, seconds=30)
            supervisor.children()[0].kill()
        finally:
            for process in server:
                process.resume()

    with paused_build(workspace, script) as supervisor:
        for process in (server := workspace.server_processes()):
            process.suspend()
        (killer := threading.Thread(target=kill_the_next_helper)).start()
    killer.join()
    assert {path.name for path in workspace.root.iterdir()} >= {"before", "during", "after"}
    assert [step.argv[1] for step in last_build(workspace).record().steps] == ["before", "after"]


def test_more_steps_at_once_than_there_are_descriptors(workspace):
    workspace.write("step", FORKING_STEP, 0o755)
    builder = Builder(workspace)
    builder.build("true")  # The server is not to share the limit.
    for run in range(2):
        built = builder.build(
            *("sh", "-c", f"N={run}; for n in $(seq 48); do ./step $n >out$n & sleep 0.01; done; wait"),
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40)),
        )
        assert {path.read_text() for path in workspace.root.glob("out*")} == {"x" * 30}
        assert [step.reason for step in built.record().steps if step.outcome == "uncacheable"] == []
    assert built.steps["hit"]


def test_a_step_is_not_stored_if_the_creator_of_a_process_cannot_be_learned(workspace):
    workspace.write("step", FORKING_STEP, 0o755)
    with paused_build(workspace, f"./step >out & sleep 0.3; {PAUSE}; wait") as supervisor:
        supervisor.rlimit(psutil.RLIMIT_NOFILE, (3, 3))
    Builder(workspace).build("sh", "-c", "./step >out & wait")
    assert (workspace.root / "out").read_text() == "x" * 30


@pytest.mark.skipif("CHECKED_BIN" in os.environ, reason="AddressSanitizer cannot work under a limit on memory")
def test_a_helper_that_runs_out_of_memory_does_no_harm_to_the_next(workspace, program):
    create = program("create", "-static")
    # The limit leaves room to read the long argument, but not to put it in a request as well.
    script = f"{create} first; {PAUSE}; {create} long $(printf %0120000d 1); {create} last $(printf %060000d 1); :"
    with paused_build(workspace, script) as supervisor:
        supervisor.rlimit(psutil.RLIMIT_AS, (supervisor.memory_info().vms + (300 << 10), psutil.RLIM_INFINITY))
    assert last_build(workspace).steps["total"] == 2


def test_steps_are_stored_under_a_small_limit_on_the_stack(workspace, program):
    builder = Builder(workspace)
    builder.build("true")  # The server is not to share the limit.
    built = builder.build(
        *("sh", "-c", f"{program('create', '-static')} file; :"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_STACK, (128 << 10, 128 << 10)),
    )
    assert [step.outcome for step in built.record().steps] == ["miss"]
    assert built.outcome == "miss"


def test_a_burst_of_steps_leaves_no_helper_behind(workspace, program):
    script = f"for n in $(seq 60); do {program('create', '-static')} $n & done; wait; {PAUSE}"
    with paused_build(workspace, script) as supervisor:
        wait_until(lambda: not supervisor.children(), seconds=5)
