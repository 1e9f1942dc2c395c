"""Finding the folders that a run used only to spare itself work, such as `__pycache__`.

To take an output for a cache would lose it on a hit. So a conventional name is not enough: the program that wrote in
the folder must also have used it as a cache is used.
"""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from stat import S_ISDIR

from xtrace.model.context import Context
from xtrace.model.globs import matcher
from xtrace.record.derive.lineage import Lineage
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.tools.programs import ProgramKind, programs_of
from xtrace.tools.rules import Trait

LOG_FOLDERS = ("log", "logs", "_logs")
"""In its dot folder in the home folder, a tool keeps notes on its own runs under these names."""

_SHELLS = programs_of(ProgramKind.SHELL)
_SEPARATOR = re.compile(r"""[\s=:,;&|<>()"'`]+""")


class ToolCaches:
    """The tool caches of one run. Make this once the events are played, and before any rule is consulted."""

    def __init__(self, context: Context, tree: Tree, observed: Observations, programs: Programs) -> None:
        self._context, self._tree, self._observed, self._programs = context, tree, observed, programs
        self._user_folder = _user_cache_folder(context)
        self._is_configured = matcher(context.tool_caches, context.cwd, context.roots)
        self._holders: dict[PathNode, PathNode | None] = {}
        changed: defaultdict[PathNode, list[PathNode]] = defaultdict(list)
        for node in tree.changed:
            if folder := self._holder(node):
                changed[folder].append(node)
        self._folders = {folder for folder, nodes in changed.items() if self._is_cache(folder, nodes)}
        for node in tree.changed if self._folders else ():
            if node.link and node not in self:  # A hit would restore the link without its target.
                target = os.path.normpath(os.path.join(os.path.dirname(node.path), node.link))
                self._folders = {folder for folder in self._folders if not f"{target}/".startswith(f"{folder.path}/")}

    def __contains__(self, node: PathNode) -> bool:
        return bool(self._folders) and self._holder(node) in self._folders

    @property
    def paths(self) -> tuple[str, ...]:
        """The rooted paths of the tool caches, sorted."""
        return tuple(sorted(self._context.roots.rooted(folder.path) for folder in self._folders))

    def unpin_overwritten(self) -> None:
        """Unpin cache files that were only written into. That counts as reading them, but they are not replayed."""
        changes = {node: node.change for node in self._tree.changed if node.change} if self._folders else {}
        copied = {change.origin for change in changes.values()}
        for node, change in changes.items():
            is_unread = not (node.pins & AccessBit.READ or node.found_mode & 0o111 or node in copied)
            if change.in_place and is_unread and node in self:
                node.pins &= ~AccessBit.CARRY

    def _holder(self, node: PathNode) -> PathNode | None:
        """The outermost place, at or above this one, that is named as a cache is and holds no root."""
        if node not in self._holders:
            above = self._holder(node.parent) if node.parent else None
            self._holders[node] = above or (node if self._is_named_as_cache(node) and self._is_apart(node) else None)
        return self._holders[node]

    def _is_named_as_cache(self, node: PathNode) -> bool:
        parent, _, name = node.path.rpartition("/")
        if name == "__pycache__" or self._keeper_of_logs(node) or self._is_configured(node.path):
            return True
        # Build folders and virtual environments are tagged too, since a backup can do without them.
        if "cache" in name.lower() and self._is_tagged(node):
            return True
        return (parent == self._user_folder or parent.endswith("/node_modules/.cache")) and not self._is_tagged(node)

    def _keeper_of_logs(self, node: PathNode) -> str:
        """The tool whose folder of logs this is, such as npm for ~/.npm/_logs. Empty for any other place."""
        if node.name not in LOG_FOLDERS or not node.parent:
            return ""
        home, _, tool = node.parent.path.rpartition("/.")
        return tool if home == os.path.realpath(self._context.action.env.get("HOME", "/")) else ""

    def _is_tagged(self, node: PathNode) -> bool:
        return os.path.isfile(self._tree.where(f"{node.path}/CACHEDIR.TAG"))

    def _is_apart(self, node: PathNode) -> bool:
        places = (self._context.cwd, *self._context.roots.folders.values())
        return not any(f"{place}/".startswith(f"{node.path}/") for place in places)

    def _is_cache(self, folder: PathNode, changed: list[PathNode]) -> bool:
        context = self._context
        is_declared = matcher(context.action.outputs, context.cwd, context.roots)
        if any(is_declared(node.path) for node in changed):
            return False
        if self._is_configured(folder.path):
            return True
        writers = {self._programs[node.change.process] for node in changed if node.change}
        # To another program that lists it, such as tar, the folder is data.
        if not writers >= self._listers[context.roots.rooted(folder.path)]:
            return False
        is_empty = all(S_ISDIR(node.mode) for node in changed)
        is_removed = bool(folder.found) and not folder.mode
        return not (is_removed or self._is_named_by_command(folder)) and all(
            self._uses(p, folder, is_empty) for p in writers
        )

    @cached_property
    def _listers(self) -> defaultdict[str, set[Program]]:
        listers: defaultdict[str, set[Program]] = defaultdict(set)
        for process, path in self._observed.accesses.of("enumerate"):
            listers[path].add(self._programs[process])
        return listers

    def _is_named_by_command(self, folder: PathNode) -> bool:
        context = self._context
        words = {word for argument in context.action.argv[1:] for word in _SEPARATOR.split(argument) if word}
        return any(f"{os.path.normpath(os.path.join(context.cwd, w))}/".startswith(f"{folder.path}/") for w in words)

    def _uses(self, program: Program, folder: PathNode, is_empty: bool) -> bool:
        """Did the program work on files under a root, and consult the folder or only make it?"""
        if program.name in _SHELLS or program.has(Trait.FILLS_CACHES):
            return False
        read = list(self._inputs(program, AccessBit.READ))
        if not any(self._context.roots.rooted(node.path) != node.path and not self._holder(node) for node in read):
            return False
        if tool := self._keeper_of_logs(folder):
            return tool in self._names(program)
        if folder.parent and folder.parent.path == self._user_folder:
            # Scripts keep things there for later commands too. A tool's own folder bears its name.
            return re.split(r"[\W_]", folder.name)[0] in self._names(program)
        # A program that copies or unpacks files does not first try to read them.
        sought = (node for index in program.indexes for node in self._observed.failed_reads.get(index, ()))
        return is_empty or any(self._holder(node) is folder for nodes in (sought, read) for node in nodes)

    def _inputs(self, program: Program, bits: int) -> Iterator[PathNode]:
        inputs = self._observed.inputs
        return (node for index in program.indexes for node, seen in inputs[index].items() if seen & bits)

    def _names(self, program: Program) -> set[str]:
        """A program's name, or its script's or module's.

        A script of the project's is no tool, unless it is installed.
        """
        names = Lineage(self._programs.processes).names(program.process.index)
        return {name for name in names if "." not in name}


def forget_unkept_writes(
    tree: Tree, observed: Observations, caches: ToolCaches, is_ignored: Callable[[str], bool]
) -> None:
    """Forget writes to caches and ignored paths. A time that reached only those is no cause to stamp its source."""
    read_back = {node for nodes in observed.read_produced.values() for node in nodes}
    for process, written in observed.written.items():
        # Where nothing is left, the file may have been moved to an output.
        folders = {node.parent for node in written if node.mode and is_ignored(node.path)}
        unused = {
            node for node in written if node.parent in folders and node not in read_back and is_ignored(node.path)
        }
        observed.written[process] = [node for node in written if node not in caches and node not in unused]

    def is_kept(node: PathNode) -> bool:
        return node not in caches and (node in read_back or not is_ignored(node.path))

    if not any(node.change and node.change.times_set and is_kept(node) for node in tree.changed):
        observed.set_times -= {process for process, nodes in observed.dated.items() if not any(map(is_kept, nodes))}


def _user_cache_folder(context: Context) -> str:
    env = context.action.env
    folder = env.get("XDG_CACHE_HOME", "")
    return os.path.realpath(folder if folder.startswith("/") else f"{env.get('HOME', '')}/.cache")
