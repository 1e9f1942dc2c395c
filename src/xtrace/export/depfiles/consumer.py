"""The build tool that will read a depfile, found among the processes above the command."""

import os
import re
from stat import S_ISREG
from typing import NamedTuple

from xtrace.tools.programs import BUILD_LANGUAGES, ProgramKind, programs_of

_WRAPPERS = programs_of(ProgramKind.SHELL | ProgramKind.WRAPPER)
_STATUS = re.compile(rb"\d+ \((.*)\) \S (\d+) ", re.DOTALL)


class Consumer(NamedTuple):
    """The build tool that will read a depfile, and how it ran the command."""

    tool: str = ""
    """make or ninja. Empty if neither is known to read the depfile itself."""
    folder: str = ""
    """Where the tool runs, which is what it takes a relative path from."""
    redirected: str | None = None
    """The file that the command's stdout goes to, which is an output that no trace shows."""


def find_consumer(pid: int) -> Consumer:
    """The build tool above a launcher. `pid` is the xtrace that the tool started, perhaps through a shell."""
    redirected = _redirected_file(pid)
    try:
        _, pid = _name_and_parent(pid)
        while (found := _name_and_parent(pid))[0] in _WRAPPERS:
            pid = found[1]
        if tool := BUILD_LANGUAGES.get(found[0]):
            folder = os.readlink(f"/proc/{pid}/cwd")
            if redirected == _redirected_file(pid):
                redirected = None  # The log of the whole build.
            # CMake rewrites a depfile for the tool, and expects one such as a compiler writes.
            if not os.path.exists(f"{folder}/CMakeCache.txt"):
                return Consumer(tool, folder, redirected)
    except OSError:
        pass
    return Consumer(redirected=redirected)


def _redirected_file(pid: int) -> str | None:
    try:
        status = os.stat(stdout := f"/proc/{pid}/fd/1")
        return os.readlink(stdout) if S_ISREG(status.st_mode) and status.st_nlink else None
    except OSError:
        return None


def _name_and_parent(pid: int) -> tuple[str, int]:
    with open(f"/proc/{pid}/stat", "rb") as file:
        if not (status := _STATUS.match(file.read())):
            raise ProcessLookupError
    return os.fsdecode(status[1]), int(status[2])
