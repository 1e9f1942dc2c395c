"""Files and variables, through the graph and behind its back."""

import glob
import importlib.util
import multiprocessing.util
import os
import shutil
import socket
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from os import stat as bare_stat
from pathlib import Path

import pytest

import xtrace
from xtrace import XtraceError


def _or_none(function):
    try:
        return function()
    except OSError:
        return None


def _in_a_thread(function, *arguments):
    with ThreadPoolExecutor() as pool:
        return pool.submit(function, *arguments).result()


def _through_a_copy():
    with tempfile.TemporaryDirectory() as folder:
        return Path(shutil.copy("d/f", folder)).read_text()


# What a task does; a change that alters its result; and one that must not rerun it.
def _through_a_folder():
    folder = os.open("d", os.O_RDONLY)
    with open(os.open("f", os.O_RDONLY, dir_fd=folder)) as file:
        os.close(folder)
        return file.read()


CASES = {
    "read": (lambda g: g.read_bytes("d/f"), "echo new >d/f", "touch d/f d/other"),
    "read a missing file": (lambda g: _or_none(lambda: g.read_text("d/no")), "touch d/no", "touch d/other"),
    "read a folder": (lambda g: _or_none(lambda: g.read_text("d")), "rm -r d; touch d", "touch d/other"),
    "read through a link": (lambda g: g.read_text("link"), "ln -sf d/g link", "echo >d/g"),
    "read a link's target": (lambda g: g.read_text("link"), "echo new >d/f", "touch -h link"),
    "read through a linked folder": (lambda g: g.read_text("d/f"), "mv d e; ln -s e d; echo >e/f", "touch d"),
    "odd name": (lambda g: g.exists("\udcff\n'"), "touch $'\\xff\\n\\''", "touch other"),
    "exists": (lambda g: g.exists("d/f"), "rm d/f", "echo new >d/f"),
    "listdir": (lambda g: g.listdir("d"), "touch d/new", "echo new >d/f"),
    "open": (lambda g: Path("d/f").read_text(), "echo new >d/f", "touch d/f"),
    "open by absolute path": (lambda g: Path("d/f").resolve().read_text(), "echo new >d/f", "touch d/f"),
    "open outside": (lambda g: _or_none(Path("../home/f").read_text), "echo >../home/f", "touch ../home/g"),
    "os.open": (lambda g: os.read(os.open(b"d/f", os.O_RDONLY), 9), "echo new >d/f", "touch d/f"),
    "os.path.exists": (lambda g: os.path.exists("d/no"), "touch d/no", "touch d/other"),
    "is_file": (lambda g: Path("d/f").is_file(), "rm d/f; mkdir d/f", "echo new >d/f"),
    "getsize": (lambda g: os.path.getsize("d/f"), "echo longer >d/f", "touch d/g"),
    "mtime": (lambda g: Path("d/f").stat().st_mtime, "touch -d 2001-01-01 d/f", "touch d/g"),
    "access": (lambda g: os.access("d/f", os.X_OK), "chmod +x d/f", "echo new >d/f"),
    "readlink": (lambda g: os.readlink("link"), "ln -sf d/g link", "echo new >d/f"),
    "glob": (lambda g: sorted(glob.glob("*/*.c")), "touch d/a.c", "echo new >d/f"),
    "rglob": (lambda g: sorted(Path().rglob("*.c")), "mkdir d/e; touch d/e/a.c", "echo new >d/f"),
    "walk": (lambda g: [len(files) for _, _, files in os.walk("d")], "rm d/g; mkdir d/g", "echo new >d/f"),
    "a member's stat": (lambda g: sum(e.stat().st_size for e in os.scandir("d")), "echo longer >d/f", "touch x"),
    "a name in an open folder": (lambda g: _through_a_folder(), "echo new >d/f", "touch f"),
    "a plain name as a glob": (lambda g: list(Path().glob("d/new")), "touch d/new", "touch d/f"),
    "another thread": (lambda g: _in_a_thread(Path("d/f").read_text), "echo new >d/f", "touch d/f"),
    "the graph in another thread": (lambda g: _in_a_thread(g.read_text, "d/f"), "echo new >d/f", "touch d/f"),
    "a temporary copy": (lambda g: _through_a_copy(), "echo new >d/f", "touch d/g"),
}


@pytest.mark.parametrize(("action", "change", "harmless"), CASES.values(), ids=CASES)
def test_a_dependency(graph, here, ran, revise, warned, action, change, harmless):
    here.sh("mkdir d; echo old >d/f; echo other >d/g; ln -s d/f link")
    task = graph.task(lambda: ran.append(1) or action(graph))
    old, _ = revise(task)
    here.sh(harmless)
    assert revise(task) == (old, [])
    here.sh(change)
    assert revise(task) == (action(graph), [1])
    assert action(graph) != old
    assert not warned


@pytest.mark.parametrize("age", [0, 0.07])
def test_an_edit_that_keeps_size_and_mtime(graph, here, revise, age):
    task = graph.task(lambda: graph.read_text("f"))
    for text in "abc":
        os.utime(here.write("f", text), (1, 1))
        time.sleep(age)
        assert revise(task)[0] == text


def test_a_file_that_changes_between_being_opened_and_read(graph, here, revise):
    @graph.task(ignore="meanwhile")
    def task(meanwhile):
        with open("f") as file:
            meanwhile()
            return file.read()

    descriptor = os.open(here.write("f", "a"), os.O_WRONLY)
    assert revise(task, lambda: os.pwrite(descriptor, b"b", 0))[0] == "b"
    os.close(descriptor)
    here.write("f", "a")
    assert revise(task, lambda: None)[0] == "a"


def test_a_file_is_asked_about_again_after_a_task_that_may_write_it(graph, here, revise):
    @graph.task
    def generate():
        Path("made").write_text(graph.read_text("source"))

    task = graph.task(lambda: (graph.read_text("made"), generate(), graph.read_text("made"))[2])
    here.sh("printf a >made; printf a >source")
    revise(task)
    here.write("source", "b")
    assert revise(task)[0] == "b"


def test_variables(graph, ran, revise, monkeypatch, here):
    task = graph.task(lambda: ran.append(1) or len(os.getenv("FLAVOUR", "")))
    assert revise(task) == (0, [1])
    monkeypatch.setenv("OTHER", "x")
    assert revise(task) == (0, [])
    monkeypatch.setenv("FLAVOUR", "a-secret")
    assert revise(task) == (8, [1])
    assert here.sh('grep -r a-secret "$XTRACE_DIR"', check=False).returncode == 1


def _connect_to_own_socket():
    with socket.create_server(("127.0.0.1", 0)) as server, socket.socket() as client:
        client.connect(server.getsockname())


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda: subprocess.run(["true"]), "use graph.run"),
        (lambda: os.system("true"), "use graph.run"),
        (lambda: Path("/proc/uptime").read_text(), "no ordinary file"),
        (lambda: bare_stat("."), "stat under a name of its own"),
        (lambda: os.waitpid(multiprocessing.util.spawnv_passfds(b"/bin/true", ["true"], []), 0), "use graph.run"),
        (lambda: importlib.util.find_spec("plugin"), "find_spec"),
        (_connect_to_own_socket, "network"),
    ],
)
def test_what_cannot_be_recorded_runs_every_time(graph, ran, revise, warned, action, cause):
    task = graph.task(lambda: ran.append(bool(action()) or True))
    reader = graph.task(lambda: ran.append("reader") or task())
    revise(reader)
    assert revise(reader)[1] == [True]
    assert "runs in every revision" in warned[0]
    assert cause in warned[0]


def test_a_warning_points_at_the_users_code(here):
    graph = xtrace.Graph(here.env["XTRACE_DIR"])
    task = graph.task(lambda: os.system("true"))
    with pytest.warns(RuntimeWarning, match="not traced") as caught, graph:
        task()
    assert caught[0].filename == __file__


def test_the_wrappers_are_gone_after_a_revision(graph):
    before = os.stat, os.getcwd, type(os.environ).__getitem__, set(os.supports_follow_symlinks)
    with graph:
        assert os.stat is not before[0]
        assert os.stat in os.supports_follow_symlinks
    assert (os.stat, os.getcwd, type(os.environ).__getitem__, os.supports_follow_symlinks) == before


def test_another_working_directory(graph, here, revise, monkeypatch):
    here.sh("mkdir d; printf top >f; printf below >d/f")
    task = graph.task(lambda: graph.read_text("f"))
    with graph:
        assert task() == "top"
        monkeypatch.chdir("d")
        assert task() == "below"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_text_as_people_save_it(graph, here, encoding):
    here.write("f", "é\r\n".encode(encoding))
    assert graph.read_text("f") == "é\n"


@pytest.mark.parametrize("encoding", ["latin-1", "utf-16-le"])
def test_text_in_an_unmarked_encoding_is_refused(graph, here, encoding):
    here.write("f", "é1".encode(encoding))
    with pytest.raises(XtraceError, match="give read_text its encoding"):
        graph.read_text("f")
    assert graph.read_text("f", encoding) == "é1"


def test_a_file_that_an_ordinary_user_may_not_read(user_workspace):
    program = """if True:
        import xtrace
        graph = xtrace.Graph("store")
        @graph.task
        def read():
            try:
                return graph.read_text("f") + graph.run(["cat", "f"]).stdout.decode()
            except PermissionError:
                return "refused"
        with graph:
            print(read())
    """
    for mode, expected in ("644", "aa\n"), ("000", "refused\n"), ("644", "aa\n"):
        user_workspace.sh(f"test -e f || printf a >f; chmod {mode} f")
        assert user_workspace.run(user_workspace.programs / "python", "-c", program).stdout == expected


def test_bad_arguments_are_xtraces_own_errors(graph, here):
    here.write("f", "a")
    for folder in (None, "", "a\0"):
        with pytest.raises(xtrace.XtraceError, match="the store's folder"):
            xtrace.Graph(folder)
    for encoding in ("nope", "hex", 5):
        with pytest.raises(xtrace.XtraceError, match="not a text encoding"):
            graph.read_text("f", encoding)
    with graph, pytest.raises(xtrace.XtraceError, match="no order"):
        graph.run({"cat", "f"})
    with graph, pytest.raises(xtrace.XtraceError, match="without values"):
        graph.run(["true"], pass_env=["TOKEN=secret"])


def test_a_commands_folder_may_be_none_as_in_subprocess(graph, revise):
    assert revise(graph.task(lambda: graph.run(["true"], cwd=None).returncode))[0] == 0
