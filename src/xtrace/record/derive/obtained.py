"""What a run obtained of the clock, of chance and of file times, and which of its inputs are its code."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from stat import S_ISDIR

from xtrace.model.roots import Roots
from xtrace.record.derive.program_inputs import time_zones_among
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.record.run import Obtained, Source
from xtrace.tools.programs import MAKES, ProgramKind, programs_of
from xtrace.tools.rules import Trait
from xtrace.trace.events import Trace

_WAIVED_BY = {
    Source.CLOCK: (Trait.IGNORES_CLOCK, Trait.IGNORES_RAW_CLOCK),
    Source.TIMER: (Trait.IGNORES_CLOCK, Trait.IGNORES_RAW_CLOCK),
    Source.DATE: (Trait.IGNORES_CLOCK,),
    Source.RANDOM: (Trait.IGNORES_RANDOM,),
}
_READ_ONLY_CODE = programs_of(ProgramKind.SHELL) | MAKES
_SYSTEM = re.compile(r"/(usr/(?!(local/)?(src|app)/)|lib|s?bin/|opt/|nix/store/|etc/)")
_INSTALLED = re.compile(rf"{_SYSTEM.pattern}|.*/(node_modules|site-packages|dist-packages)/")
_COMPILED = re.compile(r".*\.(so(\.\d+)*|node|jar|class|pyc|wasm|(?i:dll|exe))$")
_BYTECODE = re.compile(r"(.*)/__pycache__/([^./]+)\.")
_INTERPRETERS = programs_of(ProgramKind.INTERPRETER)
# What those interpreters can load as a module. Python's own modules are known by the search for their bytecode.
_MODULE_SUFFIXES = frozenset({".cjs", ".egg", ".js", ".mjs", ".ph", ".pl", ".pm", ".pyz", ".rb", ".whl", ".zip"})
# With these, a script of the user's may run what it reads.
_SOURCE_SUFFIXES = _MODULE_SUFFIXES | {".ejs", ".erb", ".j2", ".jinja", ".jinja2", ".mako", ".py", ".t", ".ts", ".tt"}
_FILTERS = programs_of(ProgramKind.FILTER) | {"grep", "jq", "sed"}
_DATA_TOOLS = programs_of(ProgramKind.CHEAP | ProgramKind.FILTER) | MAKES | {"original-awk"}
_ASSIGNMENT = re.compile(r"\w+=")
_WORD = re.compile(r"[\w./-]+")
_INLINE_CODE = re.compile(r"[\s();]")


def find_obtained(
    trace: Trace, tree: Tree, observed: Observations, programs: Programs, roots: Roots, ordered: set[PathNode]
) -> Obtained:
    """What a run obtained of the clock, chance and file times. The tree's pins must be set.

    `ordered` are the stamped inputs whose times may be served by their order.
    """
    obtained = Obtained(Counter(observed.obtained_by_steps), valid_until=observed.valid_until)
    obtainers: dict[Program, None] = {}
    for process, source, amount in _readings(trace, observed, programs):
        program = programs[process]
        is_data = source == Source.RANDOM and process in observed.opened_random_device and _passes_data_on(program)
        if is_data or not any(map(program.has, _WAIVED_BY[source])):
            known = obtained.amounts[source]
            obtained.amounts[source] = known + amount if source == Source.RANDOM else 1
            obtained.sources.setdefault(source, process)
            obtainers[program] = None
            if source == Source.RANDOM:
                obtained.drawers.add(process)
        elif source == Source.CLOCK and not program.has(Trait.IGNORES_CLOCK):
            obtained.has_waived_clock = True
    obtained.draws = [drawn for process, drawn in observed.draws if not programs[process].has(Trait.IGNORES_RANDOM)]
    if obtainers and not observed.obtained_by_steps:
        _find_code(obtained, obtainers, programs, observed, roots)
    _find_file_times(obtained, trace, tree, observed, programs, roots, ordered)
    return obtained


def _passes_data_on(program: Program) -> bool:
    """A compiler opens a random device for a seed, which its rule waives. To cat, the bytes are the result."""
    return program.name in _DATA_TOOLS and "" not in program.rule_names(Trait.IGNORES_RANDOM)


def _readings(trace: Trace, observed: Observations, programs: Programs) -> Iterator[tuple[int, Source, int]]:
    """What the tracer could not watch counts as obtained."""
    yield from observed.readings
    for node, maker in observed.made_exclusively.items():
        if node.mode and maker in observed.drew_names:  # A temporary name that is left behind is a result.
            yield maker, Source.RANDOM, 1
    for process in trace.processes:
        if process.index in observed.merged_steps or not process.executed:
            continue
        if not process.circumstances_watched:
            yield from ((process.index, source, 1) for source in (Source.CLOCK, Source.RANDOM))
        if process.index and programs[process.index].has(Trait.USES_FOLDER_TIMES):
            yield process.index, Source.CLOCK, 1  # An archiver dates what it gets through a pipe by the pipe's mtime.
        if not process.clock_watched and time_zones_among(node.path for node in observed.inputs[process.index]):
            yield process.index, Source.DATE, 1


def _find_code(
    obtained: Obtained, obtainers: dict[Program, None], programs: Programs, observed: Observations, roots: Roots
) -> None:
    """Set `obtained.code` to the inputs that are code.

    Code that was made or piped in during the run may follow from any input, so then `code` stays None.
    """
    code: set[PathNode] = set()
    for program in programs.all:
        inputs = [item for index in program.indexes for item in observed.inputs[index].items()]
        code.update(node for node, bits in inputs if bits & AccessBit.CARRY and node.found_mode & 0o111)
        if program.name in _READ_ONLY_CODE:
            code.update(program.nodes_read if program in obtainers else (n for n in program.nodes_read if n.pins))
        elif program in obtainers:
            code.update(_code_read_by(program, dict(inputs)))
        elif "-f" in program.arguments:  # A filter's script decides what becomes of another program's output.
            code.update(_scripts_and_operands(program, ())[0] if program.name in _FILTERS else ())
        if program in obtainers:
            if program.has_piped_script:
                return
            obtained.inline_code += filter(_INLINE_CODE.search, program.arguments)
            if program.parent:  # As in `env $(cat .env) program`.
                obtained.inline_code += filter(_ASSIGNMENT.match, program.parent.arguments)
    if not observed.ran_produced and not any(node.produced and not node.pins for node in code):
        obtained.code = frozenset(roots.rooted(node.path) for node in code)


def _code_read_by(program: Program, looked_at: Mapping[PathNode, int]) -> Iterator[PathNode]:
    """The code that a program read: its scripts and their includes, all that is installed or compiled, and modules."""
    scripts, operands = _scripts_and_operands(program, looked_at)
    suffixes = {_suffix(node) for node in scripts if not _INSTALLED.match(node.path)}
    is_interpreter = program.name in _INTERPRETERS
    # Only in a known language can a script's includes be told from its data. Elsewhere only operands are data.
    includes_anything = suffixes and not (is_interpreter and suffixes <= _SOURCE_SUFFIXES)
    modules = {f"{found[1]}/{found[2]}.py" for node in looked_at if (found := _BYTECODE.match(node.path))}

    def is_included(node: PathNode) -> bool:
        if includes_anything or (suffixes and _suffix(node) in _SOURCE_SUFFIXES):
            return True
        # An interpreter stats a module as it searches for it. A tool that is written in it reads most data unasked.
        is_searched_for = node.produced or looked_at.get(node, 0) & AccessBit.STAT
        return bool(is_interpreter and is_searched_for and _suffix(node) in _MODULE_SUFFIXES)

    yield from scripts
    for node in program.nodes_read:
        path = node.path
        if node.produced and not node.pins and _BYTECODE.match(path):
            continue
        is_data = node in operands and _suffix(node) not in _MODULE_SUFFIXES | suffixes - {""}
        if path in modules or _INSTALLED.match(path) or _COMPILED.match(path) or (is_included(node) and not is_data):
            yield node


def _suffix(node: PathNode) -> str:
    return os.path.splitext(node.path)[1]


def _scripts_and_operands(program: Program, looked_at: Iterable[PathNode]) -> tuple[list[PathNode], list[PathNode]]:
    """The files that it read and that its arguments name. The scripts end with the first that is no option's value."""
    by_name: dict[str, list[PathNode]] = {}
    for node in program.nodes_read:
        for name in {node.name, os.path.splitext(node.name)[0]}:
            by_name.setdefault(name, []).append(node)
    links = {node.name: os.path.basename(node.link) for node in looked_at if node.link}
    scripts: list[PathNode] = []
    operands: list[PathNode] = []
    found, previous = scripts, ""
    for argument in program.arguments:
        # An interpreter's inline script names its data. Another program's may say `.read main.sql`.
        words = [argument] if program.name in _INTERPRETERS else [argument, *_WORD.findall(argument)]
        for name in dict.fromkeys(os.path.basename(word.rpartition("=")[2]) for word in words):
            found += (named := by_name.get(name) or by_name.get(links.get(name, ""), []))
            if named and not argument.startswith("-") and (previous == "-f" or not previous.startswith("-")):
                found = operands
        previous = argument
    return scripts, operands


def _find_file_times(
    obtained: Obtained,
    trace: Trace,
    tree: Tree,
    observed: Observations,
    programs: Programs,
    roots: Roots,
    ordered: set[PathNode],
) -> None:
    timed: set[PathNode] = set()
    obtained.saw_own_times = bool(observed.timed_steps)
    for process in trace.processes:
        index, program = process.index, programs[process.index]
        if index in observed.merged_steps or (program.has(Trait.IGNORES_TIMES) and not program.has(Trait.USES_TIMES)):
            continue
        # Which open file it asked about is not worked out: the search of the result tells.
        uses_fstat = index in observed.used_fstat or not process.circumstances_watched
        wanted = AccessBit.STAT | (AccessBit.READ | AccessBit.LIST if uses_fstat else 0)
        told = {node for node, bits in observed.inputs[index].items() if bits & wanted and node.found}
        timed |= told - ordered if program.name in MAKES else told
        if uses_fstat and (inodes := observed.redirected.get(index)):
            timed.update(node for node in tree.nodes.values() if node.inode in inodes and node.found)
        opened_own = index in observed.read_produced or index in observed.written or index in observed.redirected
        obtained.saw_own_times |= index in observed.stat_produced or (uses_fstat and opened_own)
    for node in timed:
        if (
            node.kernel
            or not node.pins
            or (node.pins & AccessBit.STAMP and node not in ordered)
            or _SYSTEM.match(node.path)
        ):
            continue
        if S_ISDIR(node.found_mode) and (before := node.before) and tree.is_recent(before.ctime_ns):
            obtained.saw_own_times = True
        else:
            obtained.timed_inputs.append(roots.rooted(node.path))
