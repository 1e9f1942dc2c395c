"""A run's accesses, kept as they were logged until someone asks for them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import repeat
from typing import Any, overload

from xtrace.model.roots import Roots
from xtrace.record.run import Access

_BATCH_SIZE = 4096


class AccessLog(Sequence[Access]):
    """The accesses of one run, without repeats, in the order in which they were logged."""

    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self.fields: list[Any] = []
        """Process, op and path in turn, which takes a third of the room of tuples.

        An access may be appended directly if no other that is so appended has the same process and path.
        """
        self._may_repeat: set[str] = set()

    def add(self, process: int, op: str, path: str) -> None:
        self.fields += (process, op, path)
        self._may_repeat.add(path)

    def of(self, wanted: str) -> Iterator[tuple[int, str]]:
        """The process and rooted path of each access of one kind, with repeats."""
        fields = iter(self.fields if wanted in self.fields[1::3] else ())
        triples = zip(fields, fields, fields, strict=True)
        return ((process, self._roots.rooted(path)) for process, op, path in triples if op == wanted)

    def about(self, choose: Callable[[Iterable[str]], Iterable[str]]) -> list[Access]:
        """The accesses, with repeats, of the few paths that `choose` picks from all."""
        fields, paths = self.fields, self.fields[2::3]
        chosen = set(choose(set(paths)))
        places = (3 * index for index, path in enumerate(paths) if path in chosen) if chosen else ()
        return [Access(fields[at], fields[at + 1], self._roots.rooted(fields[at + 2])) for at in places]

    def __iter__(self) -> Iterator[Access]:
        """The accesses, one at a time. It makes no list, so that writing a large trace stays small."""
        seen: set[Access] = set()
        for start in range(0, len(self.fields), 3 * _BATCH_SIZE):
            fields = self.fields[start : start + 3 * _BATCH_SIZE]
            triples = zip(fields[::3], fields[1::3], self._roots.all_rooted(paths := fields[2::3]), strict=True)
            for path, access in zip(paths, map(tuple.__new__, repeat(Access), triples), strict=True):
                if path in self._may_repeat:
                    if access in seen:
                        continue
                    seen.add(access)
                yield access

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
