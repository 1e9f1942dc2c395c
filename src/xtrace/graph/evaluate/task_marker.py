"""The marker for tasks: where their earlier nodes are, how their inputs are checked, and how a green one is saved."""

from collections.abc import Callable, Iterator

from xtrace.graph.edges import commands
from xtrace.graph.edges.files import QUERIES
from xtrace.graph.evaluate.resources import GraphResources
from xtrace.graph.evaluate.task_code import TaskCode
from xtrace.graph.marking import Edge, Marker
from xtrace.graph.node import (
    ANONYMOUS,
    COMMAND,
    LOCATION,
    TASK,
    VARIABLE,
    VARIABLE_NAMES,
    TaskNode,
    names_edge,
    variable_edge,
)
from xtrace.graph.observe.recording import location_fingerprint
from xtrace.graph.task import LEVELS, task_name
from xtrace.model.errors import XtraceError


class TaskMarker(Marker[TaskNode]):
    """Marks the nodes of Python tasks."""

    def __init__(self, program: TaskCode, resources: GraphResources, rerun: Callable[[Edge], None]) -> None:
        super().__init__()
        self.nodes: dict[str, TaskNode] = {}
        """The green nodes, without their edges, which would only keep the garbage collector busy."""
        self.fingerprints |= program.fingerprints | {LOCATION: location_fingerprint(resources.roots)}
        self._tasks, self._resources, self._rerun = program.tasks, resources, rerun
        self._from_elsewhere: set[str] = set()

    def earlier(self, key: str) -> Iterator[TaskNode]:
        levels = self._levels(key)
        if "local" in levels:
            if own := self._resources.saved.own(key):
                yield own
            self._from_elsewhere.add(key)
            yield from self._resources.saved.of_other_checkouts(key)
        if "remote" in levels:
            yield from self._resources.storage.shared_nodes(key)

    def check_input(self, edge: Edge) -> bool | None:
        key = edge[0]
        kind, files = key[0], self._resources.files
        if kind in (TASK, ANONYMOUS):
            return None
        try:
            if kind in QUERIES:
                return files.is_unchanged(edge)
            if kind == COMMAND:
                return commands.is_unchanged(edge, self._resources.roots, files.memo)
            if kind == VARIABLE:
                return variable_edge(key[1:])[1] == edge[1]
        except (ValueError, TypeError, RecursionError, XtraceError):
            return False  # It is malformed, or under a root that is not set here.
        return kind == VARIABLE_NAMES and names_edge()[1] == edge[1]

    def promote(self, key: str, node: TaskNode) -> bool:
        """Restore a green node's outputs and keep it.

        A node of this checkout stays as it is saved, with its value, unless it has new stamps to remember.
        """
        if node.outputs and not self._resources.outputs.restore(node):
            return False
        self.nodes[key] = TaskNode((), *node[1:])
        current = self._with_new_hints(node) if self._resources.files.new_hints else node
        if key in self._from_elsewhere or (current is not node and "local" in self._levels(key)):
            self._resources.saved.put(key, current)
        return True

    def force(self, edge: Edge) -> None:
        self._rerun(edge)

    def _levels(self, key: str) -> frozenset[str]:
        if key[0] == ANONYMOUS:
            return frozenset(LEVELS)
        task = self._tasks.get(task_name(key))
        return task.kept_at if task else frozenset()

    def _with_new_hints(self, node: TaskNode) -> TaskNode:
        new = self._resources.files.new_hints
        if all(new.get((key, seen), hint) == hint for key, seen, hint in node.edges):
            return node
        return node._replace(edges=[(key, seen, new.get((key, seen), hint)) for key, seen, hint in node.edges])
