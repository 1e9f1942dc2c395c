"""A run's accesses, kept as they were logged until someone asks for them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, overload

from xtrace.model.roots import Roots
from xtrace.record.run import Access


class AccessLog(Sequence[Access]):
    """The accesses of one run, without repeats, in the order in which they were logged."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self.fields: list[Any] = []
        """Process, op and path in turn, which takes a third of the room of tuples."""

    def add(self, process: int, op: str, path: str) -> None:
        self.fields += (process, op, path)

    def of(self, wanted: str) -> Iterator[tuple[int, str]]:
        """The process and rooted path of each access of one kind, with repeats."""
        fields = iter(self.fields)
        triples = zip(fields, fields, fields, strict=True)
        return ((process, self._roots.rooted(path)) for process, op, path in triples if op == wanted)

    def __iter__(self) -> Iterator[Access]:
        """The accesses, one at a time. It makes no list, so that writing a large trace stays small."""
        seen: defaultdict[tuple[int, str], set[str]] = defaultdict(set)
        rooted, fields = self._roots.rooted, iter(self.fields)
        for process, op, path in zip(fields, fields, fields, strict=True):
            if path not in (paths := seen[process, op]):
                paths.add(path)
                yield tuple.__new__(Access, (process, op, rooted(path)))

    @cached_property
    def _listed(self) -> list[Access]:
        return list(iter(self))

    def __len__(self) -> int:
        return len(self._listed)

    @overload
    def __getitem__(self, index: int) -> Access: ...
    @overload
    def __getitem__(self, index: slice) -> list[Access]: ...
    def __getitem__(self, index: int | slice) -> Access | list[Access]:
        return self._listed[index]
