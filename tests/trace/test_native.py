"""Tracing from Python."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from xtrace.model.errors import XtraceError
from xtrace.trace.native import STAMP, lstat_many, run_traced
from xtrace.trace.spool import read_frames

ENV = {"PATH": "/usr/bin:/bin"}


def test_threads_each_get_their_own_trace(tmp_path):
    def run(number):
        trace, spool = run_traced(["sh", "-c", f"[ -e probe-{number} ]; echo {number}; echo e >&2"], str(tmp_path), ENV)
        with spool:
            return [event.path for event in trace.events if "/probe-" in event.path], sorted(read_frames(spool))

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(run, range(32)))
    assert results == [([f"{tmp_path}/probe-{n}"], [(1, f"{n}\n".encode()), (2, b"e\n")]) for n in range(32)]


def test_the_callers_children_are_left_alone(tmp_path):
    child = subprocess.Popen(["sh", "-c", "exit 5"])
    os.waitid(os.P_PID, child.pid, os.WEXITED | os.WNOWAIT)
    run_traced(["true"], str(tmp_path), ENV, capture=False)
    assert child.wait() == 5


def test_a_caller_that_ignores_sigchld(tmp_path):
    code = """if True:
        import signal
        from xtrace.trace.native import run_traced
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)
        print(run_traced(["/bin/sh", "-c", "exit 3"], "/", {})[0].returncode)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "3\n"


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(XtraceError, match=r"absent.*No such file"):
        run_traced(["true"], str(tmp_path / "absent"), ENV)


def test_lstat_many(tmp_path):
    (tmp_path / "link").symlink_to("nowhere")
    status = (tmp_path / "link").lstat()
    link, absent = STAMP.iter_unpack(lstat_many([f"{tmp_path}/link", f"{tmp_path}/absent"]))
    assert link == (0, status.st_mode, status.st_dev, status.st_ino, 7, status.st_mtime_ns, status.st_ctime_ns)
    assert absent[0] == errno.ENOENT


def test_lstat_many_gives_the_same_for_neighbours_in_a_folder(tmp_path):
    (tmp_path / "d/sub").mkdir(parents=True)
    (tmp_path / "d/f").write_text("f")
    (tmp_path / "d/l").symlink_to("sub")
    (tmp_path / "d/dangling").symlink_to("nowhere")
    (tmp_path / "e").symlink_to("d")
    names = ["absent", "f", "l", "sub", ".", "..", "x" * 300] * 2 + ["", "l/", "f/"]
    folders = ["d", "d/sub", "d/", "d/none", "d/none/below", "d/none/..", "d", "e", "d/f", "none", "no", "d/sub/.."]
    folders += ["d/dangling", "d/dangling/below", "./" * 1990 + "d"]
    paths = [f"{tmp_path}/{folder}/{name}" for folder in folders for name in names]
    paths += [f"{tmp_path}/d/dangling/{name}" for name in "abc"] + [f"{tmp_path}/d/dangling", "", ".", "/"]
    before = os.listdir("/proc/self/fd")
    assert lstat_many(paths) == b"".join(lstat_many([path]) for path in paths)
    assert os.listdir("/proc/self/fd") == before
