"""Holding once the text that many steps repeat. A thousand compiles list much the same headers and flags."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

_LEAST_SHARED = 512


@dataclass(frozen=True, slots=True)
class SharedText:
    """A long text as the pieces between its commas, which other texts have too. `str` gives it back."""

    pieces: tuple[str, ...]

    def __str__(self) -> str:
        return ",".join(self.pieces)


class TextPool:
    """Gives the same object for equal strings. Unlike `sys.intern`, it keeps none of them alive for good."""

    def __init__(self) -> None:
        self._known: dict[str, str] = {}

    def strings(self, strings: Collection[str]) -> list[str]:
        return list(map(self._known.setdefault, strings, strings))

    def mapping(self, mapping: Mapping[str, str]) -> dict[str, str]:
        return dict(zip(self.strings(mapping), self.strings(mapping.values()), strict=True))

    def text(self, text: str) -> str | SharedText:
        return text if len(text) < _LEAST_SHARED else SharedText(tuple(self.strings(text.split(","))))
