"""Try-mark-green: whether a node's earlier result still holds, found without running it. If so, it is green.

The marker knows nothing of tasks, files or commands. A subclass says what the earlier nodes were, whether an input is
unchanged, and how to rerun a node.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Sequence
from typing import Generic, Protocol, TypeAlias, TypeVar

Edge: TypeAlias = tuple[str, str, int]
"""A dependency's key, the fingerprint that it had when it was used, and a hint that only the subclass reads.

Since each edge has its own fingerprint, a node is true by itself, whichever run or machine its dependencies are from.
"""


class Dependent(Protocol):
    """What the marker needs to know of a node."""

    @property
    def edges(self) -> Sequence[Edge]:
        """Its dependencies, in the order of their use."""

    @property
    def fingerprint(self) -> str: ...


_Node = TypeVar("_Node", bound=Dependent)


class Marker(ABC, Generic[_Node]):
    """The red-green algorithm over one revision of a graph whose nodes are named by keys."""

    def __init__(self) -> None:
        self.fingerprints: dict[str, str] = {}
        """Of the nodes that are green, or have been rerun."""
        self.visited: dict[str, str] = {}
        """The nodes whose marking has begun. None is walked twice, so a cycle in old edges is merely red.

        With each is the last key that had a fingerprint by then.
        """

    @abstractmethod
    def earlier(self, key: str) -> Iterable[_Node]:
        """What earlier runs recorded of a node, the likeliest first."""

    @abstractmethod
    def check_input(self, edge: Edge) -> bool | None:
        """Whether an input is unchanged. None if the edge leads to a node."""

    def promote(self, key: str, node: _Node) -> bool:
        """Carry a node whose dependencies are all green into this revision. On False it is not green after all."""
        return True

    @abstractmethod
    def force(self, edge: Edge) -> None:
        """Rerun a dependency that is not green, if that can be done, and enter its fingerprint."""

    def try_mark_green(self, key: str) -> bool:
        # The walks wait on a list and not on Python's stack, since a chain may be any length.
        walks = [] if key in self.visited else [self._walk(key)]
        while walks:
            if (unknown := next(walks[-1], None)) is None:
                walks.pop()
            else:
                walks.append(self._walk(unknown))
        return key in self.fingerprints

    def _walk(self, key: str) -> Generator[str, None, None]:
        """Yields each dependency that must be marked before it can go on."""
        fingerprints = self.fingerprints
        self.visited[key] = next(reversed(fingerprints), "")
        for node in self.earlier(key):
            for edge in node.edges:
                dependency, seen, _ = edge
                if dependency in fingerprints:
                    green = fingerprints[dependency] == seen
                elif (unchanged := self.check_input(edge)) is not None:
                    green = unchanged
                else:
                    if dependency not in self.visited:
                        yield dependency
                    if dependency not in fingerprints:
                        self.force(edge)
                    if key in fingerprints:
                        return
                    green = fingerprints.get(dependency) == seen
                if not green:
                    # With this one changed, the later ones may no longer be asked for.
                    break
            else:
                if self.promote(key, node):
                    fingerprints[key] = node.fingerprint
                    return
