"""Depfiles as compilers write them: one rule of plain names, which ninja, make and CMake all read."""

import os
import re
from collections.abc import Callable
from typing import BinaryIO

from xtrace.export.depfiles.dependencies import Dependencies
from xtrace.export.depfiles.make import fits_a_rule
from xtrace.export.depfiles.watched_folders import timed_names
from xtrace.export.request import ExportRequest
from xtrace.model.errors import XtraceError

# Ninja ends a name at any other character, and its versions differ over backslashes. A last colon would start a rule.
_NINJA_READS = re.compile(r"[\w+,/:.~(){}%=@\[\]! #$\x80-\U0010ffff-]+(?<!:)")
_MAKE_MISREADS = re.compile(r"[%=\[]")
"""Make has escapes for these, which ninja does not undo."""
# Ninja skips leading spaces, and drops what it takes for a header of the system.
_LOST = re.compile(r"[\r\n]|^ |program files|microsoft visual studio", re.IGNORECASE)


def write_ninja(request: ExportRequest, file: BinaryIO) -> None:
    """Write a depfile with one target, since ninja refuses any that the build statement does not declare."""
    dependencies = Dependencies(request)
    _write(
        dependencies,
        dependencies.targets if request.targets else dependencies.targets[:1],
        _NINJA_READS.fullmatch,
        file,
    )


def write_portable(request: ExportRequest, file: BinaryIO) -> None:
    dependencies = Dependencies(request)
    # No link can stand for a target.
    if odd := [target for target in dependencies.targets if re.search("[%=]", target) or not fits_a_rule(target)]:
        request.warn(f"make would misread the target {odd[0]!r} in this depfile; try --depfile-format make")
    _write(dependencies, dependencies.targets, _both_read, file)


def _both_read(name: str) -> bool:
    return bool(_NINJA_READS.fullmatch(name)) and fits_a_rule(name) and not _MAKE_MISREADS.search(name)


def _write(dependencies: Dependencies, targets: list[str], can_say: Callable[[str], object], file: BinaryIO) -> None:
    if broken := [target for target in targets if "\n" in target]:
        raise XtraceError(f"a depfile cannot have the target {broken[0]!r}; name another with --depfile-target")
    names = list(map(_escape, timed_names(dependencies, can_say)))
    rule = " \\\n ".join([" ".join(map(_escape, targets)) + ":", *names])
    # A rule of its own lets an input be deleted without stopping make.
    file.write(os.fsencode("\n".join([rule, *(f"{name}:" for name in names), ""])))


def _escape(name: str) -> str:
    return re.sub("[ #:]", r"\\\g<0>", name).replace("$", "$$")


def write_msvc(request: ExportRequest, file: BinaryIO) -> None:
    """The lines of cl's /showIncludes, which ninja reads from a command's output under `deps = msvc`."""
    names = timed_names(Dependencies(request), lambda name: not _LOST.search(name))
    # On a stream, the first line is lost if the command's own last line was unfinished.
    repeated = [] if request.destination else names[:1]
    file.writelines(os.fsencode(f"Note: including file: {name}\n") for name in names + repeated)
