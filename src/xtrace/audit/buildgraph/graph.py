"""A build tool's graph, in terms that make and ninja share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from xtrace.model.roots import Roots


class UnknownGraph(Exception):
    """The tool's graph cannot be had. The argument says why."""


@dataclass(eq=False, slots=True)
class Target:
    """One rule as applied, with all of its outputs; or a source file."""

    name: str
    files: dict[str, str] = field(default_factory=dict)
    """For each rooted path that it stands for, the tool's name."""
    inputs: list["Target"] = field(default_factory=list)
    """They come first, and a change in them rebuilds it."""
    order_only: list["Target"] = field(default_factory=list)
    discovered: list["Target"] = field(default_factory=list)
    """From its depfile. They rebuild it, but a clean build does not know of them yet."""
    commands: list[str] = field(default_factory=list)
    place: str = ""
    """The file and line of its rule."""
    is_forced: bool = False
    """It is out of date whatever its files' times are."""
    is_alias: bool = False
    """It only stands for its inputs."""

    def comes_after(self) -> list["Target"]:
        return self.inputs + self.order_only


class BuildGraph(ABC):
    """The targets that one run of make or ninja knows, with the edges between them."""

    makes_folders = False
    """The tool itself makes the folder of each output."""

    def __init__(self, folder: str, file: str, roots: Roots) -> None:
        self.folder = folder
        self.file = roots.rooted(os.path.normpath(os.path.join(folder, file)))
        self.is_serial = False
        """The build's own files forbid running two jobs at once."""
        self.by_name: dict[str, Target] = {}
        self._roots = roots
        self._real_folders: dict[str, str] = {}

    @property
    def targets(self) -> list[Target]:
        return list(dict.fromkeys(self.by_name.values()))

    def target(self, name: str) -> Target:
        if name not in self.by_name:
            self.add_name(Target(name), name)
        return self.by_name[name]

    def add_name(self, target: Target, name: str) -> None:
        self.by_name[name] = target
        target.files |= dict.fromkeys(self.paths(name), name)

    def paths(self, name: str) -> list[str]:
        """The rooted paths that one of the tool's names stands for: as the trace spells it, and where a link leads."""
        folder, base = os.path.split(os.path.join(self.folder, name).rstrip("/"))
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        path = os.path.normpath(os.path.join(self._real_folders[folder], base))
        return [
            self._roots.rooted(each) for each in ([path, os.path.realpath(path)] if os.path.islink(path) else [path])
        ]

    def spell(self, path: str) -> str:
        """A name for a rooted path that the tool will take for the same node as its own."""
        if path in self._names:
            return self._names[path]
        absolute = self._roots.absolute(path)
        return absolute if absolute == path else os.path.relpath(absolute, self.folder)

    @cached_property
    def _names(self) -> dict[str, str]:
        return {path: name for target in reversed(self.targets) for path, name in target.files.items()}

    def definition_place(self, target: Target) -> tuple[str, int]:
        """The rooted path of the file with the target's rule, and the line at which the rule begins."""
        file, _, line = target.place.rpartition(":")
        if not line.isdigit():
            return self.file, 1
        return self._roots.rooted(os.path.realpath(os.path.join(self.folder, file))), int(line)

    @abstractmethod
    def addition(self, target: Target, name: str, *, order_only: bool) -> str:
        """Advice that quotes the line which gives a target one more prerequisite."""

    @abstractmethod
    def grouping(self, first: Target, second: Target) -> str:
        """Advice on having one run of a command make both."""


def run_in_phases(phases: Sequence[Sequence[Target]]) -> None:
    """Add order-only edges, so that what a phase is the first to need waits for all the earlier phases."""
    seen: set[Target] = set()
    earlier: list[Target] = []
    for phase in phases:
        new = list(_unseen(phase, seen))
        for target in new:
            target.order_only += earlier
        earlier = [Target("", order_only=[*earlier, *phase])]
        seen.update(earlier)


def _unseen(starts: Iterable[Target], seen: set[Target]) -> Iterator[Target]:
    pending = list(starts)
    while pending:
        if (target := pending.pop()) not in seen:
            seen.add(target)
            pending += target.comes_after()
            yield target
