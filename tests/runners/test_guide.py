"""The examples of docs/task-runners.md, run as they stand."""

from helpers.manual import blocks_of
from helpers.shell_session import commands_of, failures
from helpers.task_runners import make_packages, write_json
from helpers.workspace import PROJECT


def test_the_examples(workspace):
    make_packages(workspace, {"app": {"scripts": {"build": "cat ../../shared.txt"}}})
    # Strict mode would hide the variables that keep npm off the network.
    write_json(workspace, "turbo.json", {"envMode": "loose", "tasks": {"build": {}}})
    workspace.write("shared.txt", "shared\n")
    blocks = blocks_of((PROJECT / "docs/task-runners.md").read_text())
    commands = [command for block in blocks for command in commands_of(block)]
    assert commands
    assert not (found := failures(commands, workspace)), "\n".join(found)
