"""Asking a build tool a question, where nothing that it runs can change a file or reach the network."""

import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.sandbox.bubblewrap import READ_ONLY_MACHINE, Mount, command_prefix, trial_failure

SECONDS_LIMIT = 600


class ToolOutput(NamedTuple):
    """The exit status of a build tool, and what it printed."""

    returncode: int
    stdout: str
    stderr: str


def ask(argv: Sequence[str], cwd: str, env: Mapping[str, str], scratch: str) -> ToolOutput:
    """Run a build tool to its end. Its output goes to files, so a process that it leaves behind cannot block us."""
    with open(f"{scratch}/stdout", "w+b") as stdout, open(f"{scratch}/stderr", "w+b") as stderr:
        try:
            status = subprocess.call(
                argv, cwd=cwd, env=env, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, timeout=SECONDS_LIMIT
            )
        except OSError as error:
            raise UnknownGraph(f"{argv[0]} cannot be started: {error.strerror}") from None
        except subprocess.TimeoutExpired:
            raise UnknownGraph(f"it gave no answer in {SECONDS_LIMIT} seconds") from None
        stdout.seek(0)
        stderr.seek(0)
        return ToolOutput(status, os.fsdecode(stdout.read()), os.fsdecode(stderr.read()))


def working_bubblewrap() -> str | None:
    """The path of bubblewrap. None where it is missing or may not make namespaces."""
    program = shutil.which("bwrap")
    return program if program and trial_failure(program) is None else None


def confinement(bubblewrap: str, cwd: str, scratch: str, writable: set[str], hidden: set[str]) -> list[str]:
    """The start of a command line. The command may write in `scratch`, and to copies of the `writable` files."""
    os.mkdir(machine := f"{scratch}/machine")
    mounts = [READ_ONLY_MACHINE]
    for number, folder in enumerate(sorted(filter(os.path.isdir, set(map(os.path.dirname, writable | hidden))))):
        os.mkdir(stand_in := f"{scratch}/{number}")
        members = [member for member in os.scandir(folder) if member.path not in hidden]
        mounts += [Mount(stand_in, folder, writable=True), *_fill(stand_in, members, machine, writable)]
    return command_prefix(bubblewrap, [*mounts, Mount(scratch, scratch, writable=True), Mount("/", machine)], cwd=cwd)


def _fill(stand_in: str, members: list[os.DirEntry[str]], machine: str, writable: set[str]) -> Iterator[Mount]:
    for member in members:
        if member.is_symlink():
            os.symlink(os.readlink(member), f"{stand_in}/{member.name}")
        elif member.is_dir():
            yield Mount(member.path, member.path, optional=True)
        elif member.path in writable:
            shutil.copy2(member, stand_in)
        else:
            os.symlink(machine + member.path, f"{stand_in}/{member.name}")
