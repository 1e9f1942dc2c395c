"""Reachability in a graph, precomputed for many queries."""

from collections.abc import Callable, Container, Hashable, Iterable, Iterator

from xtrace.audit.buildgraph.graph import Target

Successors = Callable[[Target], list[Target]]


class Reachability:
    """Tells which goals can be reached from a target.

    A goal is a target, or a rooted path that one stands for. Each target has a bit for each goal below it.
    """

    def __init__(self, starts: Iterable[Target], successors: Successors, goals: Container[Hashable]) -> None:
        self._bits: dict[Hashable, int] = {}
        self._below: dict[Target, int] = {}
        order = list(_postorder(starts, successors))
        own = {target: self._number(target, goals) for target in order}
        # One pass is enough unless there is a cycle, as there can be between two makefiles.
        while self._spread(order, successors, own):
            pass

    def leads(self, start: Target, goal: Hashable) -> bool:
        return goal in self._bits and bool(self._below[start] >> self._bits[goal] & 1)

    def _number(self, target: Target, goals: Container[Hashable]) -> list[int]:
        keys: list[Hashable] = [target, *target.files]
        return [self._bits.setdefault(key, len(self._bits)) for key in keys if key in goals]

    def _spread(self, order: list[Target], successors: Successors, own: dict[Target, list[int]]) -> bool:
        has_changed = False
        for target in order:
            below = 0
            for successor in successors(target):
                if further := self._below.get(successor):
                    below = below | further if below else further
                for bit in own[successor]:
                    below |= 1 << bit
            if below != self._below.get(target):
                self._below[target], has_changed = below, True
        return has_changed


def _postorder(starts: Iterable[Target], successors: Successors) -> Iterator[Target]:
    seen: set[Target] = set()
    stack: list[tuple[Target | None, Iterator[Target]]] = [(None, iter(starts))]
    while stack:
        target, pending = stack[-1]
        for successor in pending:
            if successor not in seen:
                seen.add(successor)
                stack.append((successor, iter(successors(successor))))
                break
        else:
            stack.pop()
            if target:
                yield target
