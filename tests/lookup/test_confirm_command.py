"""`xtrace confirm`, and the withdrawal of what it confirmed."""

import json
import shutil

import pytest
from helpers.workspace import Workspace, need

SCRIPT = "import os; os.stat('data'); open('out', 'w').write(os.getcwd()); print('done')"


@pytest.fixture(autouse=True)
def _bubblewrap():
    need("bwrap", "/usr/bin/python3")


def outcome(workspace, *command):
    result = workspace.root.parent / "result.json"
    workspace.xtrace("--cache", "--result", result, *command)
    return json.loads(result.read_text())["outcome"]


def test_the_next_lookup_hits_here_and_in_another_checkout(workspace):
    workspace.write("data", "a")
    workspace.write("g.py", SCRIPT)
    other = Workspace(workspace.root.parent / "else" / "where", workspace.env)
    shutil.copytree(workspace.root, other.root, dirs_exist_ok=True, copy_function=shutil.copy)
    other.sh("touch -d 2001-01-01 data")

    done = workspace.xtrace("confirm", "--", "python3", "-S", "g.py")
    assert done.stdout == "done\n"
    assert [line.partition("xtrace: confirmed: ")[2].split()[-1] for line in done.stderr.splitlines()] == [
        *("result", "outputs", "files", "path")
    ]
    for checkout in (workspace, other):
        assert outcome(checkout, "--", "python3", "-S", "g.py") == "hit"
        assert (checkout.root / "out").read_text() == str(checkout.root)


def test_the_workspace_sees_the_command_once(workspace):
    workspace.write("count", "0")
    done = workspace.xtrace("confirm", "--", "sh", "-c", "echo $(($(cat count) + 1)) >next; mv next count")
    assert (workspace.root / "count").read_text() == "1\n"
    assert "still depends on its own old outputs" in done.stderr


def test_a_difference_is_shown_and_the_result_is_not_served(workspace):
    command = ("--", "python3", "-Sc", "import random; print(random.random())")
    done = workspace.xtrace("confirm", *command, check=False)
    assert done.returncode == 1
    assert f"stdout differs in line 1: '{done.stdout.strip()}', then '0." in done.stderr
    assert outcome(workspace, *command) == "miss"


def test_a_command_that_fails_keeps_its_status(workspace):
    done = workspace.xtrace("confirm", "--", "sh", "-c", "exit 3", check=False)
    assert (done.returncode, done.stderr) == (3, "xtrace: not confirmed: the command failed\n")


def test_a_rerun_that_disagrees_withdraws_the_result(workspace):
    command = ("--", "sh", "-c", "case $PWD in */odd) echo odd;; esac")
    first, second, odd = (Workspace(workspace.root.parent / name, workspace.env) for name in ("a", "b", "odd"))
    for name in ("a", "b", "c", "odd"):
        (workspace.root.parent / name).mkdir()
    assert [outcome(checkout, *command) for checkout in (first, second, odd)] == ["miss", "miss", "hit"]
    assert "differs" in odd.xtrace("--cache", "--verify", *command).stderr
    assert odd.xtrace("--cache", *command).stdout == "odd\n"
    assert outcome(Workspace(workspace.root.parent / "c", workspace.env), *command) == "miss"
