"""The graph of one run of ninja: its manifest, dyndep files, depfiles and deps log."""

import os
import re
import tempfile
from collections.abc import Iterator

from xtrace.audit.buildgraph.graph import BuildGraph, Target, UnknownGraph, run_in_phases
from xtrace.audit.buildgraph.invocations import Invocation
from xtrace.audit.buildgraph.ninja.manifest import Statement, canonical, read_statements
from xtrace.audit.buildgraph.read_only import ask
from xtrace.audit.depfile_syntax import read_depfile
from xtrace.model.roots import Roots

LONGEST_QUOTED_LINE = 200
_PLACE_OPTION = re.compile(r"-[nv]*([Cf])(.*)", re.DOTALL)
_LOG_ENTRY = re.compile(r"^(\S.*): #deps \d+.*\n((?: {4}.*\n)*)", re.MULTILINE)


class NinjaGraph(BuildGraph):
    """The graph of one run of ninja, which words its advice in ninja's syntax."""

    makes_folders = True

    def __init__(self, folder: str, file: str, roots: Roots) -> None:
        super().__init__(folder, file, roots)
        self.statements: dict[Target, Statement] = {}

    def addition(self, target: Target, name: str, *, order_only: bool) -> str:
        statement, mark = self.statements[target], "||" if order_only else "|"
        inputs = statement.inputs | {mark: [*statement.inputs.get(mark, ()), name]}
        line = " ".join(["build", " ".join(_words(statement.outputs)) + ":", statement.rule, *_words(inputs)])
        if len(line) > LONGEST_QUOTED_LINE:
            return f"add `{mark} {_escape(name)}` to the statement for {target.name} at {target.place}"
        return f"change {target.place} to: `{line}`"

    def grouping(self, first: Target, second: Target) -> str:
        return f"give them one statement: `build {_escape(first.name)} {_escape(second.name)}:` at {first.place}"


def _words(groups: dict[str, list[str]]) -> Iterator[str]:
    for mark in ("", "|", "||", "|@"):
        if mark in groups:
            yield from filter(None, (mark, *map(_escape, groups[mark])))


def _escape(name: str) -> str:
    return re.sub("[$ :]", r"$\g<0>", name)


def load_ninja_graph(invocation: Invocation, roots: Roots) -> BuildGraph | None:
    """The graph of one ninja. None if its manifest did not outlast the build, as in CMake's tests."""
    argv = invocation.process.argv
    pairs = zip(map(_PLACE_OPTION.fullmatch, argv), (*argv[1:], ""), strict=True)
    options = {found[1]: found[2] or following for found, following in pairs if found}
    folder = os.path.realpath(os.path.join(invocation.process.cwd, options.get("C", ".")))
    file = options.get("f", "build.ninja")
    if not os.path.isfile(os.path.join(folder, file)):
        return None

    graph = NinjaGraph(folder, file, roots)
    graph.statements = {_add_outputs(statement, graph): statement for statement in read_statements(folder, file)}
    _add_dyndeps(graph)
    for target, statement in graph.statements.items():
        _add_inputs(target, statement, graph)
        _add_depfile(target, statement, graph)
    _add_deps_log(graph, invocation.process.executable, file)
    if (manifest := graph.by_name.get(canonical(file))) and manifest.commands:
        run_in_phases([[manifest], graph.targets])
    return graph


def _add_outputs(statement: Statement, graph: BuildGraph) -> Target:
    names = [name for group in statement.outputs.values() for name in group]
    target = Target(names[0], place=statement.place, is_alias=statement.rule == "phony" and bool(statement.inputs))
    target.commands = [] if statement.rule == "phony" else [statement.value("command", for_shell=True)]
    for name in names:
        graph.add_name(target, name)
    return target


def _add_inputs(target: Target, statement: Statement, graph: BuildGraph) -> None:
    target.inputs += (graph.target(name) for mark in ("", "|") for name in statement.inputs.get(mark, ()))
    target.order_only += map(graph.target, statement.inputs.get("||", ()))


def _add_dyndeps(graph: NinjaGraph) -> None:
    """Add the edges from dyndep files. Ninja loads them before the steps concerned, so they order a clean build too."""
    files = {statement.value("dyndep") for statement in graph.statements.values()}
    statements = [
        statement
        for file in sorted(files)
        if os.path.isfile(os.path.join(graph.folder, file))
        for statement in read_statements(graph.folder, file)
        if "" in statement.outputs
    ]
    for statement in statements:
        for name in statement.outputs.get("|", ()):
            graph.add_name(graph.target(statement.outputs[""][0]), name)
    for statement in statements:
        _add_inputs(graph.target(statement.outputs[""][0]), statement, graph)


def _add_depfile(target: Target, statement: Statement, graph: BuildGraph) -> None:
    if not statement.value("deps") and (depfile := statement.value("depfile")):
        for _, prerequisites in read_depfile(graph.folder, depfile):
            target.discovered += (graph.target(canonical(name)) for name in prerequisites)


def _add_deps_log(graph: NinjaGraph, ninja: str, file: str) -> None:
    logged = {target for target, statement in graph.statements.items() if statement.value("deps")}
    if not logged:
        return
    with tempfile.TemporaryDirectory(prefix="xtrace-") as scratch:
        # With -n it does not open its logs for writing.
        answer = ask([ninja, "-n", "-f", file, "-t", "deps"], graph.folder, {}, scratch)
    if answer.returncode:
        raise UnknownGraph(f"`ninja -t deps` failed: {answer.stderr.strip()[:200]}")
    for name, lines in _LOG_ENTRY.findall(answer.stdout):
        if (target := graph.target(name)) in logged:
            target.discovered += (graph.target(line[4:]) for line in lines.split("\n")[:-1])
