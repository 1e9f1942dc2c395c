"""Depfiles for GNU make. Its functions can ask the disk, so misses, listings and links are checked exactly."""

import os
import re
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from xtrace.export.depfiles.dependencies import Dependencies
from xtrace.export.request import ExportRequest
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import OutputKind

_CHANGED = ".xtrace-changed"
_UNFINISHED_REPORT = ".xtrace-"
_MEMBERS = ("*", ".[!.]*", "..?*")

# Make has no escape for these, or one that differs between its versions. NAME(MEMBER) is a member of an archive.
_NO_RULE_NAME = re.compile(r"[\x00-\x1f;\\]|^~|[) &]$|^\.[A-Z_]+$|^(?:define|undefine|export|override|private)$")
_NO_PATTERN = re.compile(r"[\x00-\x1f()\\]|^~| $")
_NO_WORD = re.compile(r"[\x00-\x20()#\\]")
_SPECIAL = re.compile(r"[ #*?\[$]")
_WORD = re.compile(r"[^ \t-\r]+")


def write_make(request: ExportRequest, file: BinaryIO) -> None:
    dependencies = Dependencies(request)
    if not (targets := [target for target in dependencies.targets if fits_a_rule(target)]):
        raise XtraceError(f"make cannot name the target {dependencies.targets[0]!r}; name one with --depfile-target")
    head = " ".join(map(_target, targets)) + ":"
    names = [dependencies.name(path, fits_a_rule) for path in dependencies.files]
    # A rule of its own lets an input be deleted without stopping make.
    lines = [_continued([head, *map(_prerequisite, names)]), *(f"{_target(name)}:" for name in names)]
    for now, then in _checks(dependencies):
        lines += [f"ifneq ({now},{then})", f"{head} {_CHANGED}", "endif"]
    file.write(os.fsencode("\n".join([*lines, f".PHONY: {_CHANGED}", ""])))


def _checks(dependencies: Dependencies) -> Iterator[tuple[str, str]]:
    """Pairs of expressions that are equal as long as nothing has changed."""
    if dependencies.missed:
        yield _count_existing(dependencies, dependencies.missed), "0"
    if present := dependencies.probed + dependencies.listed:
        yield _count_existing(dependencies, present), str(_words(_found_as(dependencies, present)))
    if links := [link for link in dependencies.links if os.path.exists(link)]:
        yield _resolved(dependencies, links), _resolved(dependencies, map(os.path.realpath, links))
    for folder in dependencies.listed:
        yield from _listing_checks(dependencies, folder)


def _listing_checks(dependencies: Dependencies, folder: str) -> Iterator[tuple[str, str]]:
    """Checks that a folder has as many members as it had, and that the old ones are among them."""
    name = dependencies.name(folder, _fits_a_pattern)
    members = _members(dependencies, folder)
    yield _count([f"{_pattern(name)}/{glob}" for glob in _MEMBERS]), str(_words(f"{name}/{one}" for one in members))
    old = [f"{name}/{one}" for one in members if _fits_a_pattern(one) and os.path.exists(f"{folder}/{one}")]
    if old:
        yield _count(map(_pattern, old)), str(_words(old))


def _members(dependencies: Dependencies, folder: str) -> list[str]:
    """A folder's members as the command left them, with reports yet to be written and outputs still in a sandbox."""
    ended_ns = dependencies.request.ended_ns
    try:
        names = {name for name in os.listdir(folder) if not name.startswith(_UNFINISHED_REPORT)}
        if os.stat(folder).st_mtime_ns > ended_ns:
            names = {name for name in names if dependencies.was_there(os.path.join(folder, name))}
    except OSError:
        names = set()
    coming = [
        *dependencies.reports,
        *(path for path, kind in dependencies.outputs.items() if kind != OutputKind.DELETED),
    ]
    return sorted(names | {os.path.basename(path) for path in coming if os.path.dirname(path) == folder})


def _count_existing(dependencies: Dependencies, paths: list[str]) -> str:
    """A make expression for how many of these paths exist.

    $(wildcard) would count an alias whether or not it leads anywhere.
    """
    names = {path: dependencies.spell(path) for path in paths}
    odd = dict.fromkeys(path for path, name in names.items() if not _fits_a_pattern(name))
    plain = [_pattern(name) for path, name in names.items() if path not in odd]
    return f"$(words $(wildcard {_continued(plain)}){f' {_resolved(dependencies, odd)}' if odd else ''})"


def _found_as(dependencies: Dependencies, paths: list[str]) -> list[str]:
    return [name if _fits_a_pattern(name := dependencies.spell(path)) else path for path in paths]


def _count(patterns: Iterable[str]) -> str:
    return f"$(words $(wildcard {_continued(patterns)}))"


def _words(names: Iterable[str]) -> int:
    """Make's functions take a name with a space for two."""
    return sum(len(_WORD.findall(name)) for name in names)


def _resolved(dependencies: Dependencies, paths: Iterable[str]) -> str:
    names = (dependencies.name(path, lambda name: not _NO_WORD.search(name)) for path in paths)
    return f"$(realpath {_continued(name.replace('$', '$$') for name in names)})"


def _continued(words: Iterable[str]) -> str:
    return " \\\n ".join(words)


def fits_a_rule(name: str) -> bool:
    return not _NO_RULE_NAME.search(name)


def _fits_a_pattern(name: str) -> bool:
    return not _NO_PATTERN.search(name)


def _pattern(name: str) -> str:
    return _SPECIAL.sub(lambda found: "$$" if found[0] == "$" else f"\\{found[0]}", name)


def _rule_name(name: str) -> str:
    return _pattern(name).replace(":", "\\:").replace("=", "$(strip =)")


def _target(name: str) -> str:
    return _rule_name(name).replace("%", "\\%")


def _prerequisite(name: str) -> str:
    return _rule_name(name).replace("|", "\\|")
