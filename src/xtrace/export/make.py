"""Depfiles for make."""

import os
import re
from typing import BinaryIO

from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Kind, OutputKind
from xtrace.record.run import Run

KERNEL_FOLDERS = ("/proc/", "/sys/", "/dev/")
# Make halves the backslashes that come before an escaped character.
SPECIAL = re.compile(r"(\\*)([ #:*?\[])")
UNSPEAKABLE = re.compile(r"[\n\r\t;]|\\$|\(.*\)$")


def write_make_depfile(run: Run, file: BinaryIO, own_path: str) -> None:
    """The outputs depend on what was read. With no outputs, the depfile itself does."""
    outputs = [_spell(run, output.path) for output in run.pathset.outputs if output.kind is OutputKind.FILE]
    targets = outputs or [_spell(run, own_path)]
    used = [entry.path for entry in run.pathset.entries if entry.kind is Kind.READ or entry.stamped]
    inputs = dict.fromkeys(_spell(run, path) for path in used if not path.startswith(KERNEL_FOLDERS))
    for target in targets:
        inputs.pop(target, None)
    head = " ".join(map(_target, targets))
    lines = [" \\\n ".join([f"{head}:", *map(_prerequisite, inputs)])]
    # A rule of its own lets an input be deleted without stopping make.
    lines += [f"{_target(path)}:" for path in inputs]
    file.write(os.fsencode("\n".join(lines) + "\n"))


def _spell(run: Run, rooted: str) -> str:
    """As a build file would: relative inside the workspace."""
    roots = run.context.roots
    path = roots.absolute(rooted)
    return os.path.relpath(path, run.context.cwd) if path.startswith(roots.workspace + "/") else path


def _escape(path: str) -> str:
    if UNSPEAKABLE.search(path):
        raise XtraceError(f"a depfile cannot name {path!r}; leave it out with --ignore")
    return SPECIAL.sub(r"\1\1\\\2", path).replace("$", "$$").replace("=", "$(strip =)")


def _target(path: str) -> str:
    return _escape(path).replace("%", "\\%")


def _prerequisite(path: str) -> str:
    return _escape(path).replace("|", "\\|")
