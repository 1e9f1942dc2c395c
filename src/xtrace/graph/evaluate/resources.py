"""All that a revision works with outside the program: the checkout, the previous graph, the store and the cache."""

from collections.abc import Callable, Mapping

from xtrace.graph.edges.files import FileQueries
from xtrace.graph.persist.graph_store import GraphStore
from xtrace.graph.persist.outputs import TaskOutputs
from xtrace.graph.persist.saved import SavedGraph
from xtrace.lookup.cache import Cache
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.table import SharedTable
from xtrace.model.action import Action, PathLike
from xtrace.model.context import Context
from xtrace.store.protocol import Store


class GraphResources:
    """The stores, cache and file queries that one revision has open."""

    def __init__(self, folder: str, store: Store, roots: Mapping[str, PathLike], warn: Callable[[str], None]) -> None:
        self._warn, self._warned = warn, set[str]()
        # Restoring needs only the roots and the umask of a context, so any action will do.
        context, memo = Context.of(Action(["graph"], roots=roots)), DigestMemo(SharedTable(f"{folder}/memo"))
        self.roots = context.roots
        self.files = FileQueries(memo, self.roots)
        self.saved = SavedGraph(folder, self.roots.workspace, self.warn)
        self.storage = GraphStore(store, self.warn)
        self.outputs = TaskOutputs(context, memo, self.storage)
        self.cache = Cache(folder, store=store, warn=self.warn)

    def warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._warn(message)

    def close(self) -> None:
        try:
            self.saved.save()
        finally:
            self.cache.close()
