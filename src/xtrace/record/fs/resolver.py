"""Path resolution in the tree, step by step as path_resolution(7) describes it."""

from collections.abc import Iterable
from stat import S_ISDIR
from typing import TypeAlias

from xtrace.model.roots import Roots
from xtrace.record.fs.tree import Change, PathNode, Tree

Route: TypeAlias = tuple[PathNode, tuple[PathNode, ...], str]
"""Where a path leads; the other places that this depended on; and what is left of the path if the walk stopped early.

A walk goes on below a missing folder, so that a miss has its full name. It stops at a `..` that cannot be taken, in a
loop of links, and before a process's folder in /proc.
"""

LINK_LIMIT = 40
_NOT_NAMES = frozenset({"", ".", ".."})


class Resolver:
    """Follows paths through the tree, and notes the folders and links on the way."""

    def __init__(self, tree: Tree, roots: Roots) -> None:
        self.crossed_a_root = False
        """A path left a root by `..`, or entered one by another name. Neither way moves with the checkout."""
        self.proc = tree.at("/proc")
        self._tree = tree
        self._roots = tuple(f"{folder}/" for _, folder in roots.deepest_first)
        self._folders: dict[str, Route] = {}

    def resolve(self, path: str, follow: bool) -> Route:
        head, _, name = path.rpartition("/")
        route = folder, trail, rest = self._folders.get(head) or self._resolve_folder(head)
        if not (rest or name in _NOT_NAMES or folder is self.proc):
            node = self._tree.child(folder, name)
            if not (follow and node.link):
                return node, trail, ""
        route = self._walk(route, [name], follow)
        self._check_way_in(path, route[0])
        return route

    def resolve_plain(self, paths: Iterable[str]) -> tuple[list[PathNode | None], list[tuple[PathNode, ...]]]:
        """The places and trails of many paths at once, with a last link not followed.

        The place is None where a path does not end in a name in an ordinary folder. Such a path needs `resolve`.
        """
        reals, trails, folders = [], [], {}
        known, special = self._folders.get, (self.proc, self._tree.top)
        for path in paths:
            head, _, name = path.rpartition("/")
            folder, trail, rest = known(head) or self._resolve_folder(head)
            if rest or name in _NOT_NAMES or folder in special:
                real = ""
            else:
                folders[real := f"{folder.path}/{name}"] = folder
            reals.append(real)
            trails.append(trail)
        self._tree.discover(folders)
        return list(map(self._tree.nodes.get, reals)), trails

    def put(self, node: PathNode, mode: int, link: str, change: Change) -> None:
        """Change what stands at a place. Routes are forgotten when a folder or link comes or goes."""
        if link or node.link or S_ISDIR(mode) or S_ISDIR(node.mode):
            self._folders.clear()
        node.produced, node.mode, node.link = True, mode, link
        self._tree.mark(node, change)

    def _resolve_folder(self, path: str) -> Route:
        head, _, name = path.rpartition("/")
        start = self._folders.get(head)
        names = [name] if start else path.split("/")
        node, trail, rest = self._walk(start or (self._tree.top, (), ""), names, True)
        self._check_way_in(path, node)
        in_the_way = (node,) if node.mode and not S_ISDIR(node.mode) else ()
        route = self._folders[path] = node, trail + in_the_way, rest
        return route

    def _check_way_in(self, path: str, node: PathNode) -> None:
        if not f"{path}/".startswith(self._roots) and f"{node.path}/".startswith(self._roots):
            self.crossed_a_root = True

    def _walk(self, start: Route, names: list[str], follow: bool) -> Route:
        node, trail, rest = start
        if rest:
            return node, trail, "/".join([rest, *names])
        pending, links = names[::-1], 0
        while pending:
            name = pending.pop()
            is_folder = S_ISDIR(node.mode)
            if node.mode and (name == ".." or not is_folder):
                trail += (node,)
            if name == "..":
                if not is_folder:
                    return node, trail, name
                self.crossed_a_root |= f"{node.path}/" in self._roots
                node = node.parent or node
            elif node is self.proc and (name in ("self", "thread-self") or name.isdigit()):
                return node, trail, "/".join([name, *reversed(pending)])
            elif name not in _NOT_NAMES:
                child = self._tree.child(node, name)
                if not (child.link and (pending or follow)):
                    node = child
                    continue
                trail += (child,)
                if (links := links + 1) > LINK_LIMIT:
                    return child, trail, name
                pending += reversed(child.link.split("/"))
                node = self._tree.top if child.link.startswith("/") else node
        return node, trail, ""
