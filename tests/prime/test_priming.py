"""Priming saves work, and never changes a result."""

import os
import shutil
import signal

import psutil
import pytest
from support import BIN

from xtrace.build.prime.outcomes import Fate

HEADER = ("libA/include/a.h", "1009", "1013")


def test_chains_run_through_and_the_tree_is_left_alone(example):
    example.workspace.sh("make -s clean; echo 7, >>libB/powers.txt")
    example.edit(*HEADER)
    before = {path: path.lstat().st_ctime_ns for path in example.root.rglob("*")}
    held = example.start("--prime")
    held.await_outcomes()
    assert before == {path: path.lstat().st_ctime_ns for path in example.root.rglob("*")}
    built = held.finish()
    assert built.priming == {"generated": 9, "resolved": 9, "skipped": {}, "used": 9, "wasted": 0, "remote": 0}
    assert (built.steps["primed"], built.stdout, built.stderr) == (9, "", "")
    example.assert_equals_plain_build()


def test_what_would_hit_is_skipped(example):
    example.edit("appC/src/main.c", "(7)", "(8)")
    built = example.primed()
    assert (built.priming["skipped"], built.priming["used"]) == ({"would-hit": 7}, 2)
    example.assert_equals_plain_build()


CHANGES = {
    "added source": ("echo 'int more;' >libA/src/more.c", 5),
    "added header": ("echo '#define N 1' >libB/include/n.h; sed -i '1i #include \"n.h\"' libB/src/power.c", 8),
    "deleted source": ("rm libA/src/add.c; echo 'int a_add(int x, int y) { return x; }' >>libA/src/multiply.c", 4),
    "shadowing header": ("sed s/1009/7/ libA/include/a.h >libB/include/a.h", 8),
    "changed flags": ("sed -i s/-O2/-O1/ element.mk", 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_outputs_equal_a_plain_builds(example, change):
    script, least_primed = CHANGES[change]
    example.workspace.sh(f"make -s clean; {script}")
    example.edit(*HEADER)
    built = example.primed()
    assert built.steps["primed"] >= least_primed
    assert built.priming["generated"] == sum(built.priming["skipped"].values()) + sum(
        built.priming[name] for name in ("used", "wasted")
    )
    example.assert_equals_plain_build()


def test_a_wrong_guess_is_wasted_and_a_failure_is_silent(example):
    line = "sed -i s/1013/1019/ libA/include/a.h; sed -i /^#error/d appC/src/main.c; make -s"
    example.edit(*HEADER)
    example.workspace.sh("echo '#error not yet' >>appC/src/main.c")
    built = example.primed(line=line, outcomes=7)
    assert (built.stderr, built.priming["wasted"] >= 7) == ("", True)
    example.assert_equals_plain_build()


def processes_on(board):
    return [p for p in psutil.process_iter(["cmdline"]) if any(str(board) in word for word in p.info["cmdline"] or ())]


@pytest.fixture
def slow(project):
    """A step that takes as long as its input says."""
    project.workspace.write("slow", '#!/bin/sh\nsleep "$(cat seconds)"\necho "$0 ran"\ncat seconds >out/slept\n', 0o755)
    project.workspace.write("seconds", "0.5")
    (project.root / "out").mkdir()
    project.build(line="./slow")
    return project


def test_a_real_step_joins_its_twin(slow):
    slow.workspace.write("seconds", "0.6")
    held = slow.start("--prime", line="./slow")
    held.await_outcomes(1, fates=[Fate.STARTED, Fate.STORED])
    built = held.finish()
    assert (built.steps["primed"], built.stdout, (slow.root / "out/slept").read_text()) == (1, "./slow ran\n", "0.6")


def test_a_twin_that_hangs_is_given_up(slow):
    slow.workspace.write("seconds", "1000")
    held = slow.start("--prime", line="echo 0 >seconds; ./slow")
    slow.wait_until(lambda: processes_on(held.board))
    built = held.finish()
    assert (built.priming["wasted"], (slow.root / "out/slept").read_text()) == (1, "0\n")


def test_twins_are_idle_and_end_with_a_killed_build(slow):
    slow.workspace.write("seconds", "1000")
    held = slow.start("--prime", line="./slow", env={"XTRACE_PRIME_PRIORITY": "idle"})
    board = held.board
    twin = slow.wait_until(lambda: [p for p in processes_on(board) if p.children()])[0]
    assert (os.sched_getscheduler(twin.pid), twin.nice()) == (os.SCHED_IDLE, 19)
    held.process.kill()
    slow.wait_until(lambda: not processes_on(board) and not board.exists())


def test_a_build_killed_halfway_leaves_nothing_wrong(example):
    example.edit(*HEADER)
    held = example.start("--prime")
    held.await_outcomes(2)
    held.process.stdin.write("go\n")
    held.process.stdin.flush()
    example.wait_until(lambda: "1013" in example.workspace.run("cat", "out/prefix/include/a.h", check=False).stdout)
    os.killpg(held.process.pid, signal.SIGKILL)
    held.process.wait()
    example.workspace.sh("make -s clean")  # make itself cannot be trusted after a kill -9.
    example.edit("libA/include/a.h", "1013", "1019")
    assert example.primed().steps["primed"] == 8
    example.assert_equals_plain_build()


def test_a_twin_that_is_refused_a_write_is_not_stored(project):
    project.workspace.write("step", "#!/bin/sh\n. ./lib/part\ncat in >out/copy\n", 0o755)
    project.workspace.sh("mkdir lib out; touch lib/part; echo 1 >in")
    project.build(line="./step")
    project.workspace.write("lib/part", "touch lib/new 2>/dev/null\n")
    held = project.start("--prime", line="./step")
    held.await_outcomes(1, fates=[Fate.STARTED])
    project.wait_until(lambda: not any(path.is_dir() for path in held.board.iterdir()))
    assert not (project.root / "lib/new").exists()
    assert held.finish().priming["wasted"] == 1
    assert (project.root / "lib/new").exists()


def test_a_twin_has_its_steps_variables_which_are_never_stored_in_clear(project):
    project.workspace.write("step", '#!/bin/sh\necho "${#SECRET} ${GONE-unset}" | cat - in >out\n', 0o755)
    project.workspace.sh("echo 1 >in; echo open-sesame >secret")
    line, env = "unset GONE; SECRET=$(cat secret) ./step", {"GONE": "here"}
    project.build(line=line, env=env)
    project.workspace.write("in", "2\n")
    assert project.primed(line=line, env=env).steps["primed"] == 1
    assert (project.root / "out").read_text() == "11 unset\n2\n"
    assert "open-sesame" not in repr(project.actions())
    assert project.primed(line=line, env={"GONE": "other"}).priming["skipped"] == {"environment-changed": 1}


def test_records_from_a_remote_are_used_only_on_request(example, tmp_path):
    env = example.workspace.env
    env["XTRACE_REMOTE"] = (tmp_path / "shared").as_uri()
    example.workspace.sh("make -s clean")
    example.build()
    example.workspace.sh("xtrace server stop; xtrace cache flush; xtrace cache clear; make -s clean")
    assert example.primed().priming["generated"] == 0
    assert example.actions() == []  # Nor are the commands that a remote's hits cover taken for our own.

    shutil.copytree(example.root, other := tmp_path / "other", ignore=shutil.ignore_patterns("out"))
    example.workspace.root = example.root = other
    example.edit(*HEADER)
    assert example.primed(env={"XTRACE_PRIME_FROM_REMOTE": "1"}).steps["primed"] == 8
    example.assert_equals_plain_build()


def test_it_works_without_a_resident_server(example):
    example.edit("appC/src/main.c", "(7)", "(8)")
    example.build("--no-server")
    example.edit(*HEADER)
    assert example.primed("--no-server").steps["primed"] == 8


def test_an_ordinary_user_can_prime(user_workspace):
    user_workspace.sh("echo 'int a = 1;' >a.c; echo 0 >nap")
    build = "XTRACE_PRIME_PRIORITY=normal xtrace build --prime --result - -- sh -c 'sleep $(cat nap); gcc -c a.c; true'"
    user_workspace.sh(build)
    assert '"primed": 1' in user_workspace.sh(f"echo 'int a = 2;' >a.c; echo 3 >nap; {build}").stdout


def test_without_bubblewrap_the_build_runs_unprimed(workspace):
    done = workspace.xtrace("build", "--prime", "--", "/bin/echo", "built", env={"PATH": str(BIN)})
    assert done.stdout == "built\n"
    assert "the build is not primed" in done.stderr


def test_a_steps_context_keeps_the_allowlist(project):
    project.workspace.write("xtrace.toml", '[[allow]]\nprograms = ["sort"]\ncache = false\nreason = "It lies."\n')
    project.workspace.write("in", "1\n")
    assert [project.build(line="sort -o out in; true").steps["hit"] for _ in range(2)] == [0, 0]
