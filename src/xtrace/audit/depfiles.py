"""The depfiles that a command wrote. Each declares the inputs of the step that made its targets."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.depfile_syntax import parse_rules
from xtrace.model.pathset import OutputKind
from xtrace.tools.programs import BUILD_TOOLS
from xtrace.tools.response_files import read_small_file

SUFFIXES = (".d", ".dep", ".deps", ".depfile", ".Po", ".Plo")
_NAMING_FLAG = re.compile(r"(?:-MF|-Wp,-MM?D,|--dep(?:endency-)?file=?|-dependency-file)(.*)", re.DOTALL)


class Depfile(NamedTuple):
    """A depfile that the command wrote."""

    path: str
    prerequisites: frozenset[str]
    """Rooted: each as it is spelled, and as it resolves."""
    step: int | None
    """The process that all the work on its targets was done under. None if there is no such single step."""


def parse_depfile(text: str) -> tuple[list[str], list[str]] | None:
    """The targets that have prerequisites, and those. None for a file that is no depfile."""
    rules = parse_rules(text) or []
    real = [rule for rule in rules if rule.prerequisites or rule is rules[0]]
    targets = [name for rule in real for name in rule.targets]
    return (targets, [name for rule in real for name in rule.prerequisites]) if targets else None


def find_depfiles(audited: AuditedRun) -> Iterator[Depfile]:
    named = set(_named_on_command_lines(audited))
    for path, kind in audited.run.pathset.outputs:
        if kind is OutputKind.FILE and (path.endswith(SUFFIXES) or os.path.basename(path) in named):
            data, writer = read_small_file(audited.on_disk(path)), audited.writer(path)
            if data and b"\0" not in data and writer is not None and (parsed := parse_depfile(os.fsdecode(data))):
                cwd = audited.run.processes[writer].cwd
                targets, prerequisites = (frozenset(rooted_spellings(words, cwd, audited)) for words in parsed)
                yield Depfile(path, prerequisites, _step(writer, targets, audited))


def rooted_spellings(words: list[str], cwd: str, audited: AuditedRun) -> Iterator[str]:
    for word in words:
        path = audited.roots.rooted(os.path.normpath(os.path.join(cwd, word)))
        yield path
        # The trace has resolved most of them already.
        if ".." in word or not any(access.op == "read" for access in audited.by_path.get(path, ())):
            yield audited.roots.rooted(os.path.realpath(os.path.join(cwd, word)))


def _named_on_command_lines(audited: AuditedRun) -> Iterator[str]:
    for process in audited.run.processes:
        for word, following in zip(process.argv, (*process.argv[1:], ""), strict=False):
            if flag := _NAMING_FLAG.fullmatch(word):
                yield os.path.basename(flag[1] or following)


def _step(writer: int, targets: frozenset[str], audited: AuditedRun) -> int | None:
    lineage = audited.lineage
    shared = list(lineage.upwards(writer))
    for maker in map(audited.writer, targets):
        if maker is not None:
            above = set(lineage.upwards(maker))
            shared = [process for process in shared if process in above]
    return shared[0] if shared and lineage.names(shared[0]).isdisjoint(BUILD_TOOLS) else None
