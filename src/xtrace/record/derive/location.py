"""Whether a program without a rule learned where a root really is."""

import re
from functools import lru_cache

from xtrace.model.roots import Roots
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import Tree
from xtrace.tools.programs import SHELLS
from xtrace.tools.rules import Trait

_PATH_START = r"(?<![\w./}-])(?:-[BIL]|-isystem|-iquote|-idirafter)?"
_PATH_END = r"""/?(?![^\0\s:,;'"])"""
PREFIX_MAP = re.compile(r"-prefix-map=(/[^=\0]*)=")


def learned_location(tree: Tree, observed: Observations, programs: Programs, roots: Roots) -> bool:
    """Did the run learn where a root really is? Call this after `set_pins`."""
    told = {programs[process] for process, path in observed.told_places if roots.rooted(path) != path}
    if _came_from_above(tree, programs, roots) or any(_knows(p, p in told, roots) for p in programs.all):
        return True
    if _shell_left_its_root(observed, programs, roots) or any(_maps_part_of_a_root(p, roots) for p in programs.all):
        return True
    return any(_starts_above(program, roots) or _was_given_a_root_unasked(program, roots) for program in programs.all)


def _came_from_above(tree: Tree, programs: Programs, roots: Roots) -> bool:
    """Did a program list or run in a folder above a root?

    From there it reaches the checkout by name, as in `cat /builds/*/f`.
    """
    ancestors = {node for _, folder in roots.deepest_first for node in tree.at(folder).ancestors()}
    cwds = {program.process.cwd for program in programs.all}
    return any(
        node.pins & AccessBit.LIST or node.path in cwds for node in ancestors if roots.rooted(node.path) == node.path
    )


def _shell_left_its_root(observed: Observations, programs: Programs, roots: Roots) -> bool:
    """Did a shell enter a folder outside its root?

    For `cd ../lib` a shell works out the full path from its own, so the kernel never sees the `..`.
    """
    folders = [f"{folder}/" for _, folder in reversed(roots.deepest_first)]
    # Each program looks for some file in vain, but hardly beside a root.
    beside = {(p, path) for p, path in observed.not_entered if _is_above(path.rpartition("/")[0], folders)}
    for process, path in observed.entered | beside:
        program = programs[process]
        if program.name in SHELLS:
            root = next((folder for folder in folders if f"{program.process.cwd}/".startswith(folder)), "/")
            if not f"{path}/".startswith(root):
                return True
    return False


def _is_above(path: str, folders: list[str]) -> bool:
    return any(folder.startswith(f"{path}/") for folder in folders)


def _knows(program: Program, was_told: bool, roots: Roots) -> bool:
    words = _words(program)
    if (was_told or "PWD" in words) and not program.has(Trait.IGNORES_CWD):
        return True
    return _holds_a_root(words, roots) and not program.has(Trait.IGNORES_ROOT_ARGUMENTS)


def _starts_above(program: Program, roots: Roots) -> bool:
    """Does an argument name a folder above a root?

    With -I/builds, `#include <one/v.h>` leads to this checkout from every other.
    """
    above = _folders_above(tuple(folder for _, folder in roots.deepest_first))
    return bool(above and above.search("\0".join(program.arguments)))


@lru_cache(maxsize=16)
def _folders_above(roots: tuple[str, ...]) -> re.Pattern[str] | None:
    folders = {root[:index] for root in roots for index in range(1, len(root)) if root[index] == "/"}
    return re.compile(f"{_PATH_START}(?:{'|'.join(map(re.escape, folders))}){_PATH_END}") if folders else None


def _maps_part_of_a_root(program: Program, roots: Roots) -> bool:
    """Does a prefix map cover only the start of a root's path? -ffile-prefix-map=/builds/= leaves the rest of the
    root's path in the output, where no search would know it.
    """
    prefixes = tuple(PREFIX_MAP.findall("\0".join(program.arguments)))
    return any(folder.startswith(prefixes) for _, folder in roots.deepest_first)


def _was_given_a_root_unasked(program: Program, roots: Roots) -> bool:
    """Was the program given a root that its parent was not? Then the parent built the path, as from `~/one/f`."""
    parent = program.parent
    if not parent or parent.has(Trait.IGNORES_STREAMS):  # The toolchain takes such paths from variables.
        return False
    return _holds_a_root("\0".join(program.arguments), roots) and not _holds_a_root(_words(parent), roots)


def _words(program: Program) -> str:
    return "\0".join([*program.process.argv[:1], *program.arguments])


def _holds_a_root(words: str, roots: Roots) -> bool:
    is_drawn = any(name in words for name in roots.drawn_names)
    return is_drawn or any(label in words or folder in words for label, folder in roots.deepest_first)
