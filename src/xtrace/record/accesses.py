"""A run's accesses, kept as they were logged until someone asks for them."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import overload

from xtrace.model.roots import Roots
from xtrace.record.run import Access


class AccessLog(Sequence[Access]):
    def __init__(self, roots: Roots) -> None:
        self._roots = roots
        self._fields: list[int | str] = []

    def add(self, process: int, op: str, path: str) -> None:
        self._fields += (process, op, path)

    def __iter__(self) -> Iterator[Access]:
        """Makes no list, so that writing a large trace stays small."""
        seen: dict[tuple[int | str, int | str], set[int | str]] = {}
        fields = iter(self._fields)
        for process, op, path in zip(fields, fields, fields, strict=True):
            paths = seen.get((process, op)) or seen.setdefault((process, op), set())
            if path not in paths:
                paths.add(path)
                yield Access(int(process), str(op), self._roots.rooted(str(path)))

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
