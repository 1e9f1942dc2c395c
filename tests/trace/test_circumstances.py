"""What a process obtains besides files: the time, random bytes, facts about the host, and locks."""

import errno
import json
import os
import resource
import socket
import stat
import subprocess
import time
from pathlib import Path

import pytest
from helpers.tracing import STATIC_XTRACE, traced
from helpers.workspace import BIN, need, wait_until

from xtrace.build.request import StepAnswer, StepVerdict
from xtrace.model.host import Host
from xtrace.server import wire
from xtrace.trace.events import Flag, Op

GLIBC = tuple(map(int, os.confstr("CS_GNU_LIBC_VERSION").split()[1].split(".")))
WALL = ["time", "gettimeofday", "adjtimex", "raw", "clock0", "clock5", "clock11"]
TIMERS = ["times", "getrusage", "sysinfo", "clock1", "clock2", "clock4", "clock6", "clock7", "clock-6"]


@pytest.fixture(params=["dynamic", "static", "musl"])
def obtain(request, program):
    if request.param == "musl":
        need("musl-gcc")
        return program("obtain", compiler="musl-gcc")
    return program("obtain", *["-static"] * (request.param == "static"))


def obtained(run, process=None):
    kinds = {event.op for event in run.events if process in (None, event.process)}
    return kinds & {Op.WALL_CLOCK, Op.TIMER, Op.RANDOM}


def test_each_way_to_read_a_clock(workspace, seccomp_backend, obtain):
    script = f"for way in malloc {' '.join(WALL + TIMERS)}; do {obtain} $way; done"
    run = traced(workspace, seccomp_backend, "sh", "-ec", script)
    assert all(process.circumstances_watched for process in run.trace.processes)
    found = {process.argv[1]: obtained(run, process.index) for process in run.trace.processes[1:]}
    assert found == {"malloc": set(), **{way: {Op.WALL_CLOCK} for way in WALL}, **{way: {Op.TIMER} for way in TIMERS}}


def test_a_timer_does_not_hide_the_wall_clock(workspace, seccomp_backend, obtain):
    run = traced(workspace, seccomp_backend, obtain, "clock1", "clock2", "clock2", "clock0", "time")
    assert [event.op for event in run.events if event.op in (Op.WALL_CLOCK, Op.TIMER)] == [Op.TIMER, Op.WALL_CLOCK]


def test_later_reads_make_no_stops(workspace, seccomp_backend, obtain):
    stops, now = map(int, traced(workspace, seccomp_backend, obtain, "many").done.stdout.split())
    assert stops < 100
    assert abs(now - time.time()) < 60


def test_a_go_program(workspace, seccomp_backend, go_program):
    """Its runtime reads a timer."""
    assert obtained(traced(workspace, seccomp_backend, go_program)) == {Op.TIMER}
    run = traced(workspace, seccomp_backend, go_program, "obtain")
    assert run.trace.processes[0].circumstances_watched
    assert obtained(run) == {Op.WALL_CLOCK, Op.TIMER, Op.RANDOM}
    now, drawn = run.done.stderr.split()
    assert abs(int(now) - time.time()) < 60
    assert [event.text for event in run.of(Op.RANDOM)] == [drawn]


def test_the_preload_backend_does_not_claim_to_watch(workspace, program):
    assert not traced(workspace, "preload", program("obtain"), "time").trace.processes[0].circumstances_watched


def test_an_inner_launcher_obtains_nothing(workspace, seccomp_backend):
    assert obtained(traced(workspace, seccomp_backend, STATIC_XTRACE, "--no-server", "--", "true")) == set()


def check_draws(run):
    printed = run.done.stdout.split()
    expected = [(len(line) // 2, line[:64], 0) for line in printed[:64]] + [(40, "", 0)]
    assert [(event.inode, event.text, event.flags) for event in run.of(Op.RANDOM)] == expected


def test_draws(workspace, seccomp_backend, obtain):
    """The first is like malloc's own, and comes before that."""
    check_draws(traced(workspace, seccomp_backend, obtain, "small", "malloc", "small", *["large"] * 70))


@pytest.mark.skipif(GLIBC >= (2, 41), reason="it draws through the vDSO, where this backend does not claim to watch")
def test_draws_on_the_preload_backend(workspace, program):
    check_draws(traced(workspace, "preload", program("obtain"), "small", "malloc", "small", *["large"] * 70))


def test_each_open_of_a_random_device_is_reported(workspace, backend):
    (workspace.root / "link").symlink_to("/dev/random")
    run = traced(workspace, backend, "sh", "-c", "for n in 1 2 3; do : </dev/urandom; : <link; done")
    names = [os.path.basename(event.path) for event in run.of(Op.READ) if stat.S_ISCHR(event.mode)]
    assert names == ["urandom", "link"] * 3


def test_a_draw_for_a_temporary_name_is_marked(workspace, program):
    """Some versions of glibc draw for only one name in twenty."""
    *names, _, own = traced(workspace, "auto", program("obtain"), "mkstemp", "small", "small").of(Op.RANDOM)
    assert {event.flags for event in names if event.text} == {Flag.TEMPORARY_NAME}
    assert own.flags == 0


def files_of(run, op):
    return [(event.device, event.inode) for event in run.of(op)]


def identity(path):
    return path.stat().st_dev, path.stat().st_ino


@pytest.fixture
def files(workspace):
    workspace.sh("echo >one; echo >two")
    return identity(workspace.root / "one"), identity(workspace.root / "two")


def test_fstat_is_logged_once(workspace, seccomp_backend, obtain, files):
    (first,) = files_of(traced(workspace, seccomp_backend, obtain, "fstat", "stdio", "fstat"), Op.FSTAT)
    # Only the fast path tells the loader's calls from the program's, and the loader comes first.
    has_seen_loader = seccomp_backend == "ptrace" and b"/ld-" in Path(obtain).read_bytes()[:1024]
    assert first == files[0] or (has_seen_loader and first != files[1])


@pytest.mark.parametrize("fast", ["auto", "preload"])
def test_the_fast_path_leaves_out_the_librarys_own_fstat(workspace, fast, program, files):
    run = traced(workspace, fast, program("obtain"), "stdio", "fstat")
    assert files_of(run, Op.FSTAT) == [files[0]]
    assert stat.S_ISREG(run.of(Op.FSTAT)[0].mode)


@pytest.mark.parametrize("asks", [True, False])
def test_affinity_and_limits(workspace, backend, program, asks):
    run = traced(workspace, backend, program("obtain"), "setlimit", *["affinity", "limit"] * 2 * asks)
    assert len(run.of(Op.AFFINITY)) == asks
    limits = [event.inode for event in run.of(Op.LIMIT) if event.inode != resource.RLIMIT_STACK]
    assert limits == [resource.RLIMIT_NOFILE] * asks


def test_locks(workspace, backend, program, files):
    run = traced(workspace, backend, program("obtain"), "locks")
    assert [(os.path.basename(event.path), event.flags, event.error) for event in run.of(Op.LOCK)] == [
        ("one", Flag.EXCLUSIVE | Flag.WAITS, 0),
        ("one", 0, errno.EWOULDBLOCK),
        ("two", Flag.EXCLUSIVE, 0),
        ("two", Flag.WAITS, 0),
    ]
    assert files_of(run, Op.LOCK) == [files[0], files[0], files[1], files[1]]


def test_the_launcher_and_each_step_send_their_own_host(workspace):
    """We stand in for the server, at the socket that the launcher has started one on."""
    workspace.xtrace("--", "true")
    (server, *_) = workspace.server_processes()
    path = server.environ()["_XTRACE_SOCKET"]
    os.unlink(path)
    hosts = []
    script = "ulimit -Sn 99; /bin/true; :"
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)
        listener.listen()
        listener.settimeout(30)
        with subprocess.Popen([BIN / "xtrace", "build", "--", "sh", "-c", script], env=workspace.env):
            for reply in (wire.Launch("", steps=True), StepAnswer(StepVerdict.SKIP), wire.Finish()):
                with listener.accept()[0] as connection:
                    request = wire.receive(connection)
                    hosts.append((request.step or request).host)
                    wire.send(connection, reply)
        request.log.close()
    os.unlink(path)
    assert hosts[0] == hosts[2] == Host.current()
    assert hosts[1].limits[resource.RLIMIT_NOFILE][0] == 99
    assert hosts[1][:3] == hosts[0][:3]


def reason(workspace):
    return json.loads((workspace.root.parent / "result.json").read_text())["reason"].split(":")[0]


@pytest.mark.parametrize("redirection", ["", ">/dev/null 2>&1"])
def test_a_child_that_outlives_the_command_is_a_survivor(workspace, backend, redirection):
    script = f"(until [ -e go ]; do :; done; rm go) {redirection} &"  # An exec under way would be a cause of its own.
    workspace.sh(f"xtrace --cache --backend {backend} --result ../result.json -- sh -c '{script}' >../out 2>&1; >go")
    assert reason(workspace) == "survivors"
    wait_until(lambda: not (workspace.root / "go").exists(), seconds=30)


def test_what_is_done_to_a_captured_stdout_reaches_the_file(workspace, program):
    for _ in range(2):
        workspace.sh(f"rm -f ../out; umask 22; xtrace --cache -- {program('obtain')} chmod utime >../out")
        status = (workspace.root.parent / "out").stat()
        assert (stat.S_IMODE(status.st_mode), status.st_mtime) == (0o600, 7)
