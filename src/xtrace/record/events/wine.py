"""What a Windows program learned under Wine beside the state of files, and what it did that cannot be replayed."""

import os

from xtrace.model.context import Context
from xtrace.model.globs import matcher
from xtrace.model.reasons import Reason
from xtrace.model.wine_paths import RegistryQuery, other_case_entry
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.resolver import Resolver
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.trace.events import Event, Op

WINE_OPS = (Op.CASE_SEARCH, Op.REGISTRY, Op.WINE_OBSTACLE)


class WineEvents:
    """The handler of the events that only Wine has. Its entries are described in model/wine_paths.py."""

    def __init__(self, tree: Tree, resolver: Resolver, observed: Observations, context: Context) -> None:
        self._tree, self._resolver, self._observed, self._roots = tree, resolver, observed, context.roots
        self._context = context
        self._searches: dict[tuple[int, PathNode], None] = {}
        self._queries: set[tuple[int, str]] = set()

    def apply(self, event: Event) -> None:
        if event.op == Op.CASE_SEARCH:
            self._search(event)
        elif event.op == Op.WINE_OBSTACLE:
            self._observed.add_obstacle(Reason.WINE, event.process, event.text)
        elif (event.process, event.text) not in self._queries:
            self._queries.add((event.process, event.text))
            key, _, part = event.text.rpartition("\0")
            self._read(event.process, RegistryQuery(self._roots.rooted(event.path), key, part).path)

    def finish(self) -> None:
        """Add the entries for Wine's searches.

        Call this after the last event, when it is known which names were those of temporary files.
        """
        if self._queries and self._context.locate:
            self._observed.add_obstacle(
                Reason.INCOMPLETE, None, "the wineserver does not see files as the command does"
            )
        if not self._searches:
            return
        is_ignored = matcher(self._context.action.ignore, self._context.cwd, self._roots)
        for process, node in self._searches:
            is_temporary = node.change and not (node.mode or node.found)
            if not is_temporary and not is_ignored(node.path):
                self._read(process, other_case_entry(self._roots.rooted(node.path)))

    def _search(self, event: Event) -> None:
        listed = self._tree.at(event.text)
        folder, _, _ = self._resolver.resolve(os.path.dirname(event.path) or "/", True)
        if folder is not listed:
            self._observed.access(event.process, listed, AccessBit.LIST)
        elif not folder.produced:
            self._searches[event.process, self._tree.child(folder, os.path.basename(event.path))] = None
        elif folder.change and folder.change.origin:
            self._observed.access(event.process, folder, AccessBit.LIST)

    def _read(self, process: int, path: str) -> None:
        self._observed.access(process, self._tree.at(path), AccessBit.READ)
