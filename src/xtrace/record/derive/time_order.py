"""GNU make uses the times of files only to tell which of two is newer, so their order can stand for their values."""

import re
from itertools import chain

from xtrace.model.roots import Roots
from xtrace.record.derive.program_inputs import is_runtime_file, time_zones_among
from xtrace.record.derive.traits import Program
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.tools.programs import MAKES
from xtrace.tools.rules import Trait

# An archive holds the times of its members, this target rounds times, and an extension may do anything with them.
_ARCHIVES = (b"!<arch>", b"!<thin>")
_ROUNDING = b"LOW_RESOLUTION_TIME"
_EXTENSION = re.compile(rb"(guile|load)(?<![\w.-]guile)(?<![^\n-]load)\s")


def only_compares_times(program: Program, observed: Observations, roots: Roots) -> bool:
    is_installed = roots.rooted(program.process.executable).startswith("/")
    if program.name not in MAKES or not is_installed or "" in program.rule_names(Trait.USES_TIMES):
        return False
    # It loads the time zone to print the times.
    if time_zones_among(node.path for index in program.indexes for node in observed.inputs[index]):
        return False
    texts = (program.text_of(node) for node in program.nodes_read if not (node.kernel or is_runtime_file(node)))
    # Rules may also come through --eval or a variable.
    return not any(map(_needs_values, chain(program.arguments_and_values(), texts)))


def _needs_values(text: bytes | None) -> bool:
    if text is None or text.startswith(_ARCHIVES) or _ROUNDING in text:
        return True
    return (b"guile" in text or b"load" in text) and bool(_EXTENSION.search(text))


def stamp_ordered(tree: Tree, observed: Observations, started_ns: int) -> set[PathNode]:
    """Stamp the inputs whose times were compared. Returns those that nothing else had stamped.

    None is returned if the run dated a file, or an input is in the future: the order would not cover those comparisons.
    """
    unstamped = [node for node in observed.ordered if not node.pins & AccessBit.STAMP]
    for node in unstamped:
        node.pins |= AccessBit.STAMP
    if not unstamped or observed.set_times or observed.steps_set_times:
        return set()
    if any(node.change and node.change.times_set for node in tree.changed):
        return set()
    stamped = (node.before for node in tree.nodes.values() if node.pins & AccessBit.STAMP)
    if any(before and before.mtime_ns > started_ns for before in stamped):
        return set()
    return set(unstamped)
