"""Each kind of call gives its event, the same on every backend."""

import errno
import os
import socket
import stat
import sys
from pathlib import Path

import pytest
from helpers.tracing import STATIC_XTRACE, traced
from helpers.workspace import need

from xtrace.trace.events import Flag, Op

PYTHON = os.path.realpath(sys.executable)

MISSES = [
    (Op.READ, "open", 0),
    (Op.READ, "d/openat", 0),
    (Op.READ, "d/openat2", 0),
    (Op.STAT, "path-only", Flag.NOFOLLOW),
    (Op.STAT, "stat", 0),
    (Op.STAT, "lstat", Flag.NOFOLLOW),
    (Op.STAT, "d/fstatat", 0),
    (Op.STAT, "d/statx", Flag.NOFOLLOW),
    (Op.PROBE, "access", 0),
    (Op.PROBE, "d/faccessat", 0),
    (Op.PROBE, "statfs", 0),
    (Op.READLINK, "readlink", Flag.NOFOLLOW),
    (Op.READLINK, "d/readlinkat", Flag.NOFOLLOW),
    (Op.READLINK, "d/realpath", Flag.NOFOLLOW),
    (Op.GET_XATTR, "getxattr", 0),
    (Op.READ, "thread", 0),
    (Op.PROBE, "vfork", 0),
    (Op.PROBE, "fork", 0),
    (Op.PROBE, "spawn", 0),
    (Op.PROBE, "same-name", 0),
    (Op.PROBE, "d/same-name", 0),
]
CHANGES = [
    (Op.WRITE, "creat", Flag.CREATE | Flag.TRUNCATE),
    (Op.CHMOD, "creat", Flag.BY_DESCRIPTOR),
    (Op.UTIME, "creat", Flag.BY_DESCRIPTOR | Flag.NOW),
    (Op.CHOWN, "creat", Flag.BY_DESCRIPTOR),
    (Op.WRITE, "d/through-link", Flag.CREATE | Flag.APPEND),
    (Op.WRITE, "creat", Flag.TRUNCATE),
    (Op.MKDIR, "d/mkdirat", Flag.NOFOLLOW),
    (Op.MKNOD, "mkfifo", Flag.NOFOLLOW),
    (Op.SYMLINK, "d/symlinkat", Flag.NOFOLLOW),
    (Op.LINK, "d/linkat", Flag.NOFOLLOW),
    (Op.RENAME, "renameat", Flag.NOFOLLOW),
    (Op.RENAME, "mkfifo", Flag.NOFOLLOW | Flag.EXCHANGE),
    (Op.CHMOD, "creat", 0),
    (Op.UTIME, "creat", 0),
    (Op.UTIME, "d", Flag.KEEPS_MTIME),
    (Op.SET_XATTR, "creat", 0),
    (Op.UNLINK, "d/symlinkat", Flag.NOFOLLOW),
    (Op.RMDIR, "d/mkdirat", Flag.NOFOLLOW),
    (Op.LINK, "published", Flag.NOFOLLOW | Flag.UNLINKED),
]


def check_calls(workspace, backend, calls):
    root = workspace.root
    (root / "d").mkdir()
    (root / "dangling").symlink_to("d/through-link")
    run = traced(workspace, backend, calls)

    misses = {(event.op, event.path, event.flags) for event in run.events if event.error == errno.ENOENT}
    if (Op.STAT, f"{root}/d/realpath", Flag.NOFOLLOW) in misses:  # as realpath does it before glibc 2.33
        misses.add((Op.READLINK, f"{root}/d/realpath", Flag.NOFOLLOW))
    assert {(op, f"{root}/{name}", flags) for op, name, flags in MISSES} <= misses
    changes = [(event.op, event.target.real, event.flags) for event in run.trace.changes]
    assert changes == [(op, f"{root}/{name}", flags) for op, name, flags in CHANGES]
    assert run.find(Op.LIST, root / "d")
    assert run.find(Op.READ, root / "d").inode == (root / "d").stat().st_ino
    assert run.find(Op.WRITE, root / "creat").mode == 0o640
    assert run.find(Op.UNLINK, root / "d/symlinkat").target.before.link == "text"
    assert stat.S_ISFIFO(run.find(Op.RENAME, root / "mkfifo").target.before.mode)
    assert run.find(Op.RENAME, root / "renameat").source.real == f"{root}/d/linkat"
    assert run.find(Op.PROBE, "/proc/self/cwd/d").text == f"{root}/d"
    processes = [run.find(Op.PROBE, root / name).process for name in ("access", "vfork", "fork", "spawn")]
    assert len(set(processes)) == 4
    assert run.find(Op.READ, root / "thread").process == 0
    assert run.trace.incomplete == []


def test_every_family_of_calls(workspace, backend, program):
    check_calls(workspace, backend, program("calls"))


def test_a_static_program_gives_the_same_events(workspace, seccomp_backend, program):
    static = program("calls", "-static")
    assert "INTERP" not in workspace.run("readelf", "-l", static).stdout
    check_calls(workspace, seccomp_backend, static)


def test_exec_logs_the_search_and_every_interpreter(workspace, backend):
    root = workspace.root
    workspace.write("first/tool", "not executable")
    workspace.write("second/tool", f"#!{root}/inner\n", 0o755)
    workspace.write("inner", "#! /bin/sh -e\nexit 0\n", 0o755)
    run = traced(workspace, backend, "tool", env={"PATH": f"{root}/none:{root}/first:{root}/second"})
    execs = [(event.path, event.error, event.flags) for event in run.of(Op.EXEC)]
    assert execs[:-1] == [
        (f"{root}/none/tool", errno.ENOENT, 0),
        (f"{root}/first/tool", errno.EACCES, 0),
        (f"{root}/second/tool", 0, 0),
        (f"{root}/inner", 0, Flag.INTERPRETER),
        ("/bin/sh", 0, Flag.INTERPRETER),
    ]
    assert "/ld-linux" in execs[-1][0]


def test_the_process_tree(workspace, backend):
    run = traced(workspace, backend, "sh", "-c", "cd /usr; /bin/false; exec env /bin/true x")
    tree = [(process.argv[0], process.parent_index, process.returncode) for process in run.trace.processes]
    assert tree == [("sh", None, 0), ("/bin/false", 0, 1), ("env", 0, 0), ("/bin/true", 2, 0)]
    shell, child, _, last = run.trace.processes
    assert (last.pid, last.argv, last.cwd, child.parent) == (shell.pid, ("/bin/true", "x"), "/usr", shell.pid)


@pytest.mark.parametrize(
    "code",
    [
        "t = threading.Thread(target=os.execv, args=('/bin/cat', ['cat', 'f'])); t.start(); t.join()",
        "os.execve(os.open('/bin/cat', os.O_RDONLY), ['cat', 'f'], {})",
    ],
)
def test_exec_from_a_thread_or_a_descriptor(workspace, backend, code):
    workspace.write("f", "text")
    run = traced(workspace, backend, PYTHON, "-Sc", f"import os, threading; {code}")
    assert run.done.stdout == "text"
    assert run.trace.processes[run.find(Op.READ, workspace.root / "f").process].argv == ("cat", "f")
    assert not run.trace.survivors
    assert run.trace.incomplete == []


def test_a_repeat_is_dropped_until_something_changes(workspace, backend):
    run = traced(workspace, backend, "sh", "-c", "[ -L f ]; [ -L f ]; ln -s x f; [ -L f ]; rm f; [ -L f ]; true")
    shell = [event.error for event in run.of(Op.STAT) if event.process == 0 and event.path.endswith("/f")]
    assert shell == [errno.ENOENT, 0, errno.ENOENT]


@pytest.mark.parametrize("folder", ["/proc/self/fd", "/dev/fd"])
def test_a_descriptors_name_is_no_repeat(workspace, backend, folder):
    code = f"""if True:
        import os
        for name in "ab":
            handle = os.open(name, os.O_PATH)
            open(f"{folder}/{{handle}}").close()
            os.close(handle)"""
    files = [str(workspace.write(name, "")) for name in "ab"]
    run = traced(workspace, backend, PYTHON, "-Sc", code)
    assert [event.text for event in run.of(Op.READ) if event.path.startswith(folder)] == files
    assert run.find(Op.STAT, files[0]).inode == os.stat(files[0]).st_ino


def test_a_name_is_no_repeat_in_a_thread_with_a_folder_of_its_own(workspace, backend):
    code = """if True:
        import ctypes, os, threading
        def read_elsewhere():
            if ctypes.CDLL(None).unshare(0x200) == 0:  # CLONE_FS
                os.chdir("d")
                print(open("f").read())
        thread = threading.Thread(target=read_elsewhere)
        thread.start()
        thread.join()
        open("f")"""
    files = {str(workspace.write(name, "text")) for name in ("f", "d/f")}
    run = traced(workspace, backend, PYTHON, "-Sc", code)
    if not run.done.stdout:
        pytest.skip("unshare is refused here")
    assert files <= run.paths()
    assert run.trace.incomplete == []


def test_overwriting_a_file_with_the_last_descriptor(workspace, backend):
    file = workspace.write("f", "old")
    run = traced(workspace, backend, "sh", "-c", f"umask 027; ulimit -n 4; exec 3>{file}")
    assert (run.find(Op.WRITE, file).mode, run.trace.incomplete) == (0o640, [])


def test_the_mode_of_an_inner_xtraces_report(workspace, backend):
    inner = STATIC_XTRACE if backend == "preload" else "xtrace"
    run = traced(workspace, backend, "sh", "-c", f"umask 027; {inner} --result r -- true </dev/null")
    assert run.find(Op.WRITE, workspace.root / "r").mode == 0o640


def test_a_handle_on_a_process_counts_as_a_signal(workspace, backend):
    run = traced(workspace, backend, PYTHON, "-Sc", f"import os; os.pidfd_open({os.getpid()})")
    assert [event.inode for event in run.of(Op.SIGNAL)] == [os.getpid()]


@pytest.mark.parametrize(
    ("script", "uses"),
    [
        ("true", set()),
        ("cat <other; read x <other", set()),
        ("cat", {Op.FD_READ}),
        ("busybox cat", {Op.FD_READ}),
        ("exec {fd}<&0; read -u $fd x", {Op.FD_READ}),
        ("exec 5<&0; read -u 5 x", {Op.FD_ESCAPE}),
        (f"{PYTHON} -Sc pass", set()),
        (f"{PYTHON} -Sc 'import mmap; mmap.mmap(0, 1, prot=1)'", {Op.FD_READ, Op.FD_ESCAPE}),
    ],
)
def test_use_of_stdin(workspace, seccomp_backend, script, uses):
    need("busybox")
    workspace.write("other", "line\n")
    with workspace.write("stdin", "line\n").open() as stdin:
        run = traced(workspace, seccomp_backend, "bash", "-c", script, stdin=stdin)
    assert {event.op for event in run.events if event.inode == run.trace.descriptors[0].inode} - {Op.FSTAT} == uses


def test_use_of_a_high_inherited_descriptor(workspace, backend):
    run = traced(
        workspace, backend, PYTHON, "-Sc", "import os; os.write(200, b'x')", prefix=["bash", "-c", '"$@" 200>log', ""]
    )
    assert [descriptor.number for descriptor in run.trace.descriptors] == [0, 1, 2, 200]
    assert [event.inode for event in run.of(Op.FD_WRITE)] == [(workspace.root / "log").stat().st_ino]


def test_sockets(workspace, backend):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        code = f"""if True:
            from _socket import *
            socket().connect(("127.0.0.1", {port}))
            socket(AF_UNIX).connect_ex("absent")
            socket(AF_UNIX).bind("\\0xtrace-test-{port}")
            socket(AF_INET, SOCK_DGRAM)
            socketpair()"""
        run = traced(workspace, backend, PYTHON, "-Sc", code)
    assert [(event.text, event.path, event.error) for event in run.of(Op.SOCKET)] == [
        ("connect", f"127.0.0.1:{port}", 0),
        ("connect", f"{workspace.root}/absent", errno.ENOENT),
        ("bind", f"@xtrace-test-{port}", 0),
        ("socket", "inet", 0),
    ]


@pytest.mark.parametrize("fast", ["auto", "preload"])
@pytest.mark.parametrize(
    ("code", "formats_now"),
    [("localtime()", True), ("gmtime()", True), ("ctime()", True), ("gmtime(86400)", False), ("time()", False)],
)
def test_formatting_the_present_time(workspace, fast, code, formats_now):
    run = traced(workspace, fast, PYTHON, "-Sc", f"import time; time.{code}")
    assert run.trace.processes[0].clock_watched
    assert bool(run.of(Op.CLOCK)) == formats_now


def test_a_removed_working_directory(workspace, backend):
    workspace.write("f", "")
    script = "mkdir gone; cd gone; rmdir ../gone; "
    assert traced(workspace, backend, "sh", "-c", script + "[ ! -e f ]").trace.incomplete == []
    assert "../f" in traced(workspace, backend, "sh", "-c", script + "[ -e ../f ]").trace.incomplete[0]


@pytest.mark.parametrize(("chosen", "count"), [("auto", 240_000), ("preload", 48_000), ("ptrace", 2_400)])
def test_no_event_is_dropped_among_threads_and_signal_handlers(workspace, program, chosen, count):
    run = traced(workspace, chosen, program("crowd"), count)
    assert len({path for path in run.paths() if "/crowd-" in path}) == int(run.done.stdout) >= count
    assert run.trace.incomplete == []


def test_the_fast_path_makes_no_stops(workspace, program):
    stops = {
        each: int(traced(workspace, each, "env", "-i", program("stops")).done.stdout) for each in ("auto", "ptrace")
    }
    assert stops["ptrace"] > 2000
    assert stops["auto"] < 100


def test_repeats_are_dropped_over_many_paths(workspace):
    code = "import os; [os.access(f'again-{number % 5000}', 0) for number in range(50_000)]"
    assert sum("/again-" in event.path for event in traced(workspace, "auto", PYTHON, "-Sc", code).events) == 5000


def test_a_damaged_cache_of_plans_is_ignored(workspace, tmp_path_factory):
    runtime = {"XDG_RUNTIME_DIR": str(tmp_path_factory.mktemp("run"))}
    workspace.xtrace("--no-server", "--", "true", env=runtime)
    (plans,) = Path(runtime["XDG_RUNTIME_DIR"]).glob("*/*.plan")
    intact = plans.read_bytes()
    plans.write_bytes(intact[:32] + b"\xff" * (len(intact) - 32))
    assert workspace.xtrace("--no-server", "--", "echo", "fine", env=runtime).stdout == "fine\n"
    assert plans.read_bytes() == intact


REUSED_DESCRIPTOR = """
import os
def look(fd, name): os.access(name, os.F_OK, dir_fd=fd)
for folder in ("one", "two", "up/three"):
    fd = os.open(folder, os.O_RDONLY)
    look(fd, "first"), look(fd, "again")
    os.close(fd)
fd = os.open("up/three", os.O_RDONLY)
look(fd, "before")
os.system("mv up down")
look(fd, "moved")
os.rmdir("down/three")
look(fd, "removed")
"""


def test_a_descriptor_is_named_anew_once_it_is_reused_or_its_folder_moves(workspace, backend):
    workspace.sh("mkdir -p one two up/three")
    run = traced(workspace, backend, PYTHON, "-ISc", REUSED_DESCRIPTOR)
    inside = f"{workspace.root}/"
    missed = [event.path for event in run.of(Op.PROBE) if event.error and event.path.startswith(inside)]
    assert [path.removeprefix(inside) for path in missed] == [
        *(f"{folder}/{name}" for folder in ("one", "two", "up/three") for name in ("first", "again")),
        "up/three/before",
        "down/three/moved",
    ]


WALK = """
import os
top = os.open(".", os.O_RDONLY)
for name, flags in [("link", 0), *((name, os.O_NOFOLLOW) for name in ("d", "link/", "link/e", "."))]:
    os.listdir(os.open(name, os.O_RDONLY | flags, dir_fd=top))
os.listdir(os.open("..", os.O_RDONLY | os.O_NOFOLLOW, dir_fd=os.open("d", os.O_RDONLY)))
"""


def test_a_listing_has_the_real_path_however_the_folder_was_opened(workspace, backend):
    workspace.sh("mkdir -p d/e; ln -s d link")
    run = traced(workspace, backend, PYTHON, "-ISc", WALK)
    listed = [event.path for event in run.of(Op.LIST) if event.path.startswith(str(workspace.root))]
    assert listed == [str(workspace.root / name) for name in ("d", "d", "d", "d/e", "", "")]
