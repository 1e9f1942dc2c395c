"""Which element a path belongs to."""

import os
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

from xtrace.model.roots import Roots
from xtrace.settings.elements import Element

WORKSPACE = ""
"""The element that holds all that no other does. It depends on all others."""


class Place(NamedTuple):
    """The element that a path belongs to, and whether it is among that element's built files."""

    element: str = WORKSPACE
    is_artifact: bool = False


class Elements:
    """A project's elements, with their folders and dependencies."""

    def __init__(self, declared: Sequence[Element], roots: Roots) -> None:
        self.depends = {element.name: element.depends for element in declared}
        """Each element comes after its dependencies."""
        self.depends[WORKSPACE] = tuple(self.depends)
        self._folders = {
            roots.rooted(os.path.realpath(folder)): Place(element.name, is_artifact)
            for element in declared
            for is_artifact, folders in ((True, element.artifacts), (False, element.sources))
            for folder in folders
        }
        self._reach: dict[str, set[str]] = {}
        for name, needed in self.depends.items():
            self._reach[name] = {name, WORKSPACE}.union(*(self._reach[other] for other in needed))
        self.place_of = cache(self._place_of)

    def owner(self, paths: Iterable[str]) -> str:
        """The element of the first of these rooted paths that has one."""
        return next(filter(None, (self.place_of(path).element for path in paths)), WORKSPACE)

    def reaches(self, element: str, other: str) -> bool:
        return other in self._reach[element]

    def _place_of(self, rooted: str) -> Place:
        while self._folders and rooted and rooted not in self._folders:
            rooted = rooted.rpartition("/")[0]
        return self._folders.get(rooted, Place())
