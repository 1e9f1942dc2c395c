"""The graph of one run of make."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import BuildGraph, Target, UnknownGraph, run_in_phases
from xtrace.audit.buildgraph.invocations import Invocation
from xtrace.audit.buildgraph.make.arguments import MakeArguments, asks_for_parallel, variables_set_for
from xtrace.audit.buildgraph.make.database import MakeDatabase, MakeRule
from xtrace.audit.buildgraph.make.query import OWN_MAKEFILE, DryRun, MakeQuery
from xtrace.audit.depfile_syntax import read_depfile
from xtrace.evidence.run_index import WRITES
from xtrace.tools.response_files import read_small_file

_ARCHIVE_MEMBER = re.compile(r"(.+\.a)\(.+\)")
_CMAKE_DEPFILE = re.compile(r'"(?:gcc|custom)" "(.*)"$', re.MULTILINE)
_NO_RULE = re.compile(rb"\t|\s*(?:#|$|ifn?(?:eq|def)\b|else\b|endif\b)")
_CONTINUED = re.compile(rb"\\\r?$")
_SPECIAL = re.compile(r"[ #:*?\[]")


class MakeGraph(BuildGraph):
    """The graph of one run of make, which words its advice in make's syntax."""

    def paths(self, name: str) -> list[str]:
        member = _ARCHIVE_MEMBER.fullmatch(name)
        return super().paths(member[1] if member else name)

    def definition_place(self, target: Target) -> tuple[str, int]:
        """Make tells where the recipe is. The rule is the nearest line above that is no part of it."""
        file, number = super().definition_place(target)
        if file not in self._lines:
            self._lines[file] = (read_small_file(self._roots.absolute(file)) or b"").split(b"\n")
        lines = self._lines[file]
        while 1 < number <= len(lines) and (_NO_RULE.match(lines[number - 1]) or _CONTINUED.search(lines[number - 2])):
            number -= 1
        return file, number

    @cached_property
    def _lines(self) -> dict[str, list[bytes]]:
        return {}

    def addition(self, target: Target, name: str, *, order_only: bool) -> str:
        return f"add to {self.file}: `{_escape(target.name)}: {'| ' * order_only}{_escape(name)}`"

    def grouping(self, first: Target, second: Target) -> str:
        names = " ".join(sorted(_escape(target.name) for target in (first, second)))
        return f"give them one rule that runs once: `{names} &:` at {first.place or self.file}"


def _escape(name: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", name).replace("$", "$$")


class MakeGraphs:
    """Takes each make after the one that started it, whose variables it inherits."""

    def __init__(self, audited: AuditedRun) -> None:
        self._audited, self._query = audited, MakeQuery(audited)
        self._environments: dict[Invocation, dict[str, dict[str, str]]] = {}

    def load(self, invocation: Invocation, parent_target: str) -> BuildGraph | None:
        """The graph of one make. None if its makefile did not outlast the build, as in a configure script's tests."""
        arguments = MakeArguments(invocation.process.argv, invocation.process.cwd)
        needed = [invocation.process.cwd, *(os.path.join(arguments.folder, name) for name in arguments.makefiles)]
        if not all(map(os.path.exists, needed)):
            return None
        env = self._environment(invocation, parent_target)
        dry_run = self._query.dry_run(invocation, env)
        self._environments[invocation] = dry_run.environments
        graph = MakeGraph(arguments.folder, next(iter(arguments.makefiles), "Makefile"), self._audited.roots)
        filler = _Filler(graph, dry_run, invocation, self._audited)
        filler.add_edges()
        if self._query.is_worth_hiding(invocation) and (new := self._new_inputs(graph, invocation)):
            # Some makefiles cannot be read at all in that state, and then the first answer stands.
            with suppress(UnknownGraph):
                filler.take_out_wildcards(MakeDatabase(self._query.dry_run(invocation, env, new).output), new)
        filler.add_phases(is_parallel=self._is_parallel(invocation))
        return graph

    def _new_inputs(self, graph: BuildGraph, invocation: Invocation) -> set[str]:
        """The prerequisites that did not yet exist when make read its makefiles."""
        started = max(invocation.indexes)
        paths = {path for each in {each for target in graph.targets for each in target.inputs} for path in each.files}
        creators = {path: self._audited.creator(path) for path in paths}
        return {path for path, process in creators.items() if process is not None and process > started}

    def _environment(self, invocation: Invocation, parent_target: str) -> dict[str, str]:
        """The environment that a make ran in. The trace holds no variables, so it is worked out from the command's."""
        audited, process, job = self._audited, invocation.process, invocation.parent
        env = dict(audited.action.env)
        if job and job.invocation.tool == "make":
            if job.invocation not in self._environments:
                raise UnknownGraph("the variables that it inherited from the make above it are not known")
            known = self._environments[job.invocation]
            env = dict(known.get(parent_target) or known.get(OWN_MAKEFILE, env))
        above = [
            index for index in audited.lineage.upwards(process.parent_index) if not job or index >= job.process.index
        ]
        for index in reversed(above):
            env |= variables_set_for(process.argv, audited.run.processes[index].argv, env)
        if os.path.realpath(env.get("PWD", process.cwd)) != process.cwd:
            env["PWD"] = process.cwd
        return env

    def _is_parallel(self, invocation: Invocation) -> bool:
        if (asked := asks_for_parallel(invocation.process.argv)) is not None:
            return asked
        if invocation.parent:
            return self._is_parallel(invocation.parent.invocation)
        return bool(asks_for_parallel(self._audited.action.env.get("MAKEFLAGS", "").split()))


class _Filler:
    def __init__(self, graph: BuildGraph, dry_run: DryRun, invocation: Invocation, audited: AuditedRun) -> None:
        self._graph, self._invocation, self._audited = graph, invocation, audited
        self._database, self._remade_first = MakeDatabase(dry_run.output), dry_run.remade_first
        self._rules = [rule for rule in self._database.rules if not rule.name.endswith(OWN_MAKEFILE)]
        self._makefiles = self._database.names_in("MAKEFILE_LIST")

    def add_edges(self) -> None:
        self._add_targets()
        for rule in self._rules:
            self._add_rule(rule)
        self._stop_at_plain_files()
        for makefile in filter(self._was_written_after_reading, self._makefiles):
            self._add_depfile(makefile, is_included=True)
        for depfile in self._depfiles_of_cmake():
            self._add_depfile(depfile, is_included=False)

    def take_out_wildcards(self, before: MakeDatabase, new: set[str]) -> None:
        """Drop the prerequisites that a clean build lacks: generated files that only a `$(wildcard *.h)` names."""
        named: dict[Target, set[str]] = defaultdict(set)
        for rule in before.rules:
            if target := self._graph.by_name.get(rule.name):
                named[target].update(rule.prerequisites, rule.order_only)
        for target, names in named.items():
            if bool(target.commands) == (target.name in before.commands):
                late = {each for each in target.inputs if not new.isdisjoint(each.files)}
                late -= {self._graph.by_name.get(name) for name in names}
                target.inputs = [each for each in target.inputs if each not in late]
                target.discovered += late

    def _add_targets(self) -> None:
        """Add the targets in the order of the dry run. The outputs of a grouped or pattern rule are one target."""
        graph, commands = self._graph, self._database.commands
        also_made = {rule.name: rule.also_made for rule in self._rules}
        for name in filter(also_made.__contains__, commands):
            target = graph.target(name)
            target.commands += commands[name]
            for other in also_made[name]:
                if other not in graph.by_name:
                    graph.add_name(target, other)

    def _add_rule(self, rule: MakeRule) -> None:
        graph = self._graph
        target = graph.target(rule.name)
        target.inputs += [graph.target(name) for name in rule.prerequisites if name != ".WAIT"]
        target.order_only += map(graph.target, rule.order_only)
        target.place = rule.place or target.place
        target.is_forced |= rule.is_phony or (rule.is_double_colon and not rule.prerequisites)
        if rule.is_phony:
            target.files.clear()
        elif rule.name in self._database.commands:
            self._search_vpath(target, rule.name)

    def _search_vpath(self, target: Target, name: str) -> None:
        """Add the file that VPATH finds for a target.

        The dry run remakes all here, but the build may have used that.
        """
        folder = self._graph.folder
        if self._database.search_folders and not os.path.lexists(os.path.join(folder, name)):
            places = (os.path.join(folder, searched, name) for searched in self._database.search_folders)
            if found := next(filter(os.path.exists, places), None):
                target.files |= dict.fromkeys(self._graph.paths(found), name)

    def _stop_at_plain_files(self) -> None:
        """Demote edges that cannot cause a rebuild to order-only ones.

        After `a.h: b.h` with no recipe, an edit to b.h does not rebuild what depends on a.h.
        """
        with_recipe = {self._graph.target(rule.name) for rule in self._rules if rule.place is not None}
        for target in self._graph.targets:
            if target.inputs and target not in with_recipe and self._is_plain_file(target):
                edited = {each for each in target.inputs if each not in with_recipe and self._is_plain_file(each)}
                target.inputs = [each for each in target.inputs if each not in edited]
                target.order_only += edited

    def _is_plain_file(self, target: Target) -> bool:
        return not target.is_forced and os.path.isfile(os.path.join(self._graph.folder, target.name))

    def _was_written_after_reading(self, makefile: str) -> bool:
        for access in reversed(self._audited.by_path.get(self._graph.paths(makefile)[-1], ())):
            if access.op in WRITES:
                return True
            if access.op == "read" and access.process in self._invocation.indexes:
                return False
        return False

    def _depfiles_of_cmake(self) -> Iterator[str]:
        """The depfiles that CMake lists. It merges them into a makefile only when the next build starts."""
        for folder, name in map(os.path.split, self._makefiles):
            if name == "build.make":
                listing = read_small_file(os.path.join(self._graph.folder, folder, "DependInfo.cmake"))
                yield from _CMAKE_DEPFILE.findall(os.fsdecode(listing or b""))

    def _add_depfile(self, depfile: str, *, is_included: bool) -> None:
        graph = self._graph
        for targets, prerequisites in read_depfile(graph.folder, depfile):
            discovered = [graph.target(name.removeprefix("./")) for name in prerequisites]
            for target in {graph.target(name.removeprefix("./")) for name in targets}:
                target.discovered += discovered
                # What a makefile says too is in the database twice, and so stays an input.
                if is_included:
                    target.inputs = list((Counter(target.inputs) - Counter(discovered)).elements())

    def add_phases(self, *, is_parallel: bool) -> None:
        """The orders that make keeps to without an edge."""
        graph, invocation = self._graph, self._invocation
        is_held_back = invocation.parent is not None and asks_for_parallel(invocation.process.argv) is False
        graph.is_serial = is_held_back or ".NOTPARALLEL" in graph.by_name
        for rule in self._rules:
            if ".WAIT" in rule.prerequisites:
                run_in_phases(_split_at_waits(rule.prerequisites, graph))
        goals = [graph.target(name) for name in self._database.names_in("MAKECMDGOALS")]
        # `make clean all` is meant as a sequence, unless it has -j.
        if not is_parallel and any(not goal.files or not self._is_plain_file(goal) for goal in goals):
            run_in_phases([[goal] for goal in goals])
        remade = [graph.by_name[name] for name in self._remade_first if name in graph.by_name]
        run_in_phases([remade, graph.targets] if remade else [])


def _split_at_waits(names: list[str], graph: BuildGraph) -> list[list[Target]]:
    phases: list[list[Target]] = [[]]
    for name in names:
        if name == ".WAIT":
            phases.append([])
        else:
            phases[-1].append(graph.target(name))
    return phases
