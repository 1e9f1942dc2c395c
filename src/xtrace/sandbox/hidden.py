"""Telling the user which hidden files a failed command looked for."""

import errno
import os
import shlex
import shutil
from collections.abc import Iterator, Mapping

from xtrace.model.paths import is_kernel_path, is_within
from xtrace.model.pathset import Kind
from xtrace.record.run import Run
from xtrace.sandbox.layout import Role, is_system_path
from xtrace.sandbox.root import SandboxRoot
from xtrace.trace.events import Trace

_NAMED_LIMIT = 20
_MEMBERS_NAMED = 5
_NOT_FOUND = 127


def explain_failure(trace: Trace, run: Run, root: SandboxRoot, outer_env: Mapping[str, str]) -> Iterator[str]:
    context = run.context
    hidden = list(dict.fromkeys([*_hidden_program(run, outer_env), *_hidden_misses(trace, run, root)]))
    hidden.sort(key=lambda path: not is_within(path, context.roots.workspace))
    for path in hidden[:_NAMED_LIMIT]:
        glob = os.path.relpath(path, context.cwd) if is_within(path, context.roots.workspace) else path
        name = context.roots.rooted(path)
        yield f"the command looked for {name}, which the sandbox hides; fix: add --input {shlex.quote(glob)}"
    if len(hidden) > _NAMED_LIMIT:
        yield f"the command looked for {len(hidden) - _NAMED_LIMIT} more hidden files"
    if not hidden:
        yield from list(_hidden_members(run, root))[:_NAMED_LIMIT]


def _hidden_program(run: Run, outer_env: Mapping[str, str]) -> Iterator[str]:
    """The command's own program, if the sandbox hid it.

    Its folder is not in the sandbox's PATH, so the trace has no miss for it.
    """
    name = run.context.action.argv[0]
    if run.returncode == _NOT_FOUND and "/" not in name and not run.processes[0].executable:
        found = shutil.which(name, path=outer_env.get("PATH", ""))
        if found and found.startswith("/") and not is_system_path(found):
            yield os.path.normpath(found)


def _hidden_misses(trace: Trace, run: Run, root: SandboxRoot) -> Iterator[str]:
    """The hidden files that the command looked for.

    They are taken from the trace, since for a file in a hidden folder the pathset names only the folder.
    """
    roots = run.context.roots
    for missed in dict.fromkeys(event.path for event in trace.events if event.error == errno.ENOENT):
        if missed.startswith("/") and os.path.exists(missed):
            path = os.path.realpath(missed)
            if os.path.lexists(root.locate(path)):
                path = os.path.normpath(missed)  # Then a link on the way is what is hidden.
            could_be_declared = is_within(path, roots.workspace) or not (is_system_path(path) or is_kernel_path(path))
            if could_be_declared and not os.path.lexists(root.locate(path)) and path not in root.layout:
                yield path


def _hidden_members(run: Run, root: SandboxRoot) -> Iterator[str]:
    """The hidden members of folders that the command listed.

    A shell's wildcard and Python's import find their files in a listing.
    """
    roots = run.context.roots
    for entry in run.pathset.entries:
        folder = roots.absolute(entry.path)
        item = root.layout.get(folder)
        if entry.kind == Kind.ENUMERATE and item and item.role == Role.FOLDER and is_within(folder, roots.workspace):
            names = [name for name in _visible_names(folder) if not os.path.lexists(f"{root.folder}{folder}/{name}")]
            if names:
                more = f" and {len(names) - _MEMBERS_NAMED} more" if len(names) > _MEMBERS_NAMED else ""
                shown = ", ".join(names[:_MEMBERS_NAMED])
                yield f"the command listed {entry.path}, where the sandbox hides {shown}{more}"


def _visible_names(folder: str) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if not name.startswith("."))
    except OSError:
        return []
