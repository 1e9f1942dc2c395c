"""Compiling and linking under fakeroot, whose library asks a daemon about each file's pretended owner and mode."""

import re

from xtrace.model.reasons import Reason
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import Tree
from xtrace.tools.programs import COMPILERS, LINKERS
from xtrace.tools.rules import Trait

_KEY = "FAKEROOTKEY"
_MESSAGING = re.compile(r"called (msg(get|snd|rcv)|sem(get|op|timedop))")


def waive_fakeroot(tree: Tree, observed: Observations, programs: Programs) -> None:
    """Drop the obstacles that fakeroot's daemon causes a compile or link.

    Compilers and linkers do the same whoever owns their inputs. Call this after `set_pins`. The daemon knows files by
    inode, and would not hear that a replay removed one. So the outputs must be new.
    """
    askers = {process for process, names in observed.asked_variables.items() if _KEY in names}
    if not askers or not all(map(_compiles_or_links, programs.all)):
        return
    if any(node.found for node in tree.changed):
        return
    for node in tree.changed:
        node.pins |= AccessBit.MISS if node.mode else 0
    for process in askers:
        observed.asked_variables[process].remove(_KEY)
    clients = {programs[process] for process in askers}
    for obstacle in list(observed.obstacles):
        is_message = obstacle.reason == Reason.OUTSIDE and _MESSAGING.fullmatch(obstacle.detail)
        if is_message and obstacle.process is not None and programs[obstacle.process] in clients:
            del observed.obstacles[obstacle]


def _compiles_or_links(program: Program) -> bool:
    """Is the program a compiler or linker? ar and objcopy, unlike these, may copy an input's owner or mode."""
    return program.name in COMPILERS | LINKERS and program.has(Trait.IGNORES_ENVIRONMENT)
