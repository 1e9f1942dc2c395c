"""`xtrace.trace` and the package's exports."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import xtrace


def test_output_and_status_are_returned_and_nothing_is_printed(tmp_path, capfd):
    run = xtrace.trace(xtrace.Action(["sh", "-c", "echo out; echo err >&2; cat; exit 3"], cwd=tmp_path))
    assert (run.returncode, run.stdout, run.stderr) == (3, b"out\n", b"err\n")
    assert [process.argv[0] for process in run.processes] == ["sh", "cat"]
    assert capfd.readouterr() == ("", "")


def test_a_missing_program_gives_127_and_its_search_is_recorded(tmp_path):
    run = xtrace.trace(xtrace.Action(["tool"], cwd=tmp_path, env={"PATH": str(tmp_path)}))
    assert run.returncode == 127
    assert ("${ROOT}/tool", "miss", False) in run.pathset.entries


def test_threads_do_not_see_each_others_files(tmp_path):
    def outputs(number):
        return xtrace.trace(xtrace.Action(["touch", str(number)], cwd=tmp_path)).pathset.outputs

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(outputs, range(16))) == [((f"${{ROOT}}/{n}", "file"),) for n in range(16)]


@pytest.mark.parametrize(
    ("declared", "options", "message"),
    [
        ({"cwd": "/no/such/folder"}, {}, "working directory '/no/such/folder' is missing"),
        ({"ignore": ["${X}/a"]}, {}, "root X"),
        ({}, {"backend": "fast"}, "backend 'fast'"),
    ],
)
def test_bad_input_stops_the_command_from_starting(tmp_path, declared, options, message):
    with pytest.raises(xtrace.XtraceError, match=message):
        xtrace.trace(xtrace.Action(["touch", tmp_path / "ran"], **declared), **options)
    assert not (tmp_path / "ran").exists()


def test_a_list_is_no_action():
    with pytest.raises(xtrace.XtraceError, match=r"expected an xtrace\.Action, not list"):
        xtrace.trace(["true"])


@pytest.mark.parametrize("first", ["import xtrace.trace.events", "import xtrace; xtrace.trace"])
def test_the_function_wins_over_the_subpackage(first):
    code = f"{first}; import xtrace.trace.spool; from xtrace import trace; assert xtrace.trace.__code__"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_importing_the_package_loads_nothing_else():
    code = "import sys, xtrace; assert [name for name in sys.modules if 'xtrace.' in name] == []"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_every_export_exists():
    assert all(callable(getattr(xtrace, name)) for name in xtrace.__all__)
    assert not hasattr(xtrace, "nothing")
