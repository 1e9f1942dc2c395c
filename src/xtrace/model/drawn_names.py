"""Names that a build tool drew at random for one configure check, and roots that stand a placeholder for each."""

import re
from collections.abc import Iterable, Mapping, Sequence

from xtrace.model.roots import Roots


def placeholder(number: int) -> str:
    return f"{{xtrace-drawn-{number}}}"


class RootsWithDrawnNames(Roots):
    """Roots that also hide drawn names, so that two checks which differ only in those have the same rooted paths."""

    def __init__(self, folders: Mapping[str, str], names: Sequence[str]) -> None:
        super().__init__(folders)
        self.drawn_names = tuple(names)
        self._pattern = re.compile(rf"(?<!\w)(?:{'|'.join(map(re.escape, names))})(?!\w)")

    def hide_drawn_names(self, text: str) -> str:
        return self._pattern.sub(lambda found: placeholder(self.drawn_names.index(found[0])), text)

    def show_drawn_names(self, text: str) -> str:
        for number, name in enumerate(self.drawn_names):
            text = text.replace(placeholder(number), name)
        return text

    def rooted(self, path: str) -> str:
        return self.hide_drawn_names(super().rooted(path))

    def all_rooted(self, paths: Sequence[str]) -> list[str]:
        return list(map(self.rooted, paths))

    def all_absolute(self, paths: Iterable[str]) -> list[str]:
        return list(map(self.absolute, paths))

    def absolute(self, rooted: str) -> str:
        return super().absolute(self.show_drawn_names(rooted))
