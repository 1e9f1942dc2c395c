"""For formats that only name paths. A new, removed or redirected name shows in the mtime of its folder.

So does every file that the build itself makes there, and then each build would cause the next. Those are left out.
"""

import os
import re
from collections.abc import Callable, Iterable

from xtrace.export.depfiles.dependencies import Dependencies
from xtrace.model.pathset import OutputKind

_RESTLESS = ("/", "/etc", "/run", "/tmp", "/var/tmp", "/dev/shm")
_RESTLESS_IN_HOME = ("", "/.cache", "/.config")
_FOLDER_CHANGES = frozenset(("create", "link", "rename", "delete"))
_BUILDDIR = re.compile(rb"^builddir *= *([^\r\n]*)", re.MULTILINE)
_MANIFEST_HEAD_SIZE = 1 << 20


def timed_names(dependencies: Dependencies, can_say: Callable[[str], object]) -> list[str]:
    """The files and folders whose mtimes stand for the pathset."""
    present = [path for path in (*dependencies.probed, *dependencies.links) if os.path.isfile(path)]
    names = [dependencies.name(path, can_say) for path in dict.fromkeys([*dependencies.files, *present])]
    manifest = _read(f"{dependencies.base}/build.ninja", _MANIFEST_HEAD_SIZE)
    folders = _telling_folders(dependencies) - _restless(dependencies) - _written_by_command(dependencies)
    for folder in sorted(folders - _written_by_ninja(dependencies, manifest, folders)):
        # Ninja would take the folder `docs` for the target `docs`, and find a cycle.
        is_target = os.fsencode(f"\nbuild {dependencies.spell(folder)}:") in manifest
        names.append(folder if is_target and can_say(folder) else dependencies.name(folder, can_say))
    return names


def _telling_folders(dependencies: Dependencies) -> set[str]:
    folders = {*dependencies.listed, *map(os.path.dirname, dependencies.links)}
    folders.update(map(_nearest_folder, set(map(os.path.dirname, dependencies.missed))))
    # If one of these were removed, a path that is named anyway would go with it.
    covered = _ancestors([*folders, *dependencies.files, *dependencies.own]) | folders
    return folders | {os.path.dirname(path) for path in set(dependencies.probed) - covered if os.path.isdir(path)}


def _nearest_folder(path: str) -> str:
    while not os.path.isdir(path):
        path = os.path.dirname(path)
    return path


def _ancestors(paths: Iterable[str]) -> set[str]:
    found: set[str] = set()
    level = set(paths)
    while level := set(map(os.path.dirname, level)) - found:
        found |= level
    return found


def _restless(dependencies: Dependencies) -> set[str]:
    environment = dependencies.request.environment
    named = [environment["HOME"] + below for below in _RESTLESS_IN_HOME if "HOME" in environment]
    return {*_RESTLESS, *map(os.path.realpath, [*named, environment.get("TMPDIR") or "/"])}


def _written_by_command(dependencies: Dependencies) -> set[str]:
    """The folders that the command wrote in.

    Making a folder does not count: that happens once, and before the outputs in it are written.
    """
    run = dependencies.request.run
    changed = {run.context.roots.absolute(path) for _, op, path in run.accesses if op in _FOLDER_CHANGES}
    written = [path for path in dependencies.own | changed if dependencies.outputs.get(path) != OutputKind.DIRECTORY]
    return set(map(os.path.dirname, written))


def _written_by_ninja(dependencies: Dependencies, manifest: bytes, folders: set[str]) -> set[str]:
    """Where it keeps its logs, and where those say that other steps have written."""
    base = dependencies.base
    if not manifest and dependencies.consumer.tool != "ninja":
        return set()
    builddir = _BUILDDIR.search(manifest)
    state = os.path.realpath(os.path.join(base, os.fsdecode(builddir[1].strip()) if builddir else ""))
    log = _read(f"{state}/.ninja_log")

    def holds_an_output(folder: str) -> bool:
        starts = ("" if folder == base else f"{os.path.relpath(folder, base)}/", f"{folder}/")
        return any(re.search(rb"\t%s[^/\t\n]+\t[0-9a-f]+\n" % re.escape(os.fsencode(start)), log) for start in starts)

    return {state, *(folder for folder in folders if dependencies.spell(folder) != folder and holds_an_output(folder))}


def _read(path: str, size: int = -1) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(size)
    except OSError:
        return b""
