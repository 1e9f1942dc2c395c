"""Whether a program without a rule learned where a root really is."""

from xtrace.model.roots import Roots
from xtrace.record.notes import Look, Notes
from xtrace.record.programs import Program, Programs
from xtrace.record.rules import Trait
from xtrace.record.tree import Tree


def learned_location(tree: Tree, notes: Notes, programs: Programs, roots: Roots) -> bool:
    """The tree's pins must be set."""
    told = {programs[process] for process, path in notes.told_places if roots.rooted(path) != path}
    return _came_from_above(tree, programs, roots) or any(_knows(p, p in told, roots) for p in programs.all)


def _came_from_above(tree: Tree, programs: Programs, roots: Roots) -> bool:
    """From a folder above a root, a program reaches the checkout by its name, as in `cat /builds/*/f`."""
    ancestors = {node for _, folder in roots.deepest_first for node in tree.at(folder).ancestors()}
    cwds = {program.process.cwd for program in programs.all}
    return any(node.pins & Look.LIST or node.path in cwds for node in ancestors if roots.rooted(node.path) == node.path)


def _knows(program: Program, was_told: bool, roots: Roots) -> bool:
    words = "\0".join([*program.process.argv[:1], *program.arguments])
    if (was_told or "PWD" in words) and not program.has(Trait.IGNORES_CWD):
        return True
    is_given = any(label in words or folder in words for label, folder in roots.deepest_first)
    return is_given and not program.has(Trait.IGNORES_ROOT_ARGUMENTS)
