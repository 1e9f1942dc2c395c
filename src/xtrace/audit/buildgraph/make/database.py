"""Reading what `make --dry-run --trace --print-data-base` prints."""

import re
from collections import defaultdict
from collections.abc import Container, Iterator
from typing import NamedTuple

_ANNOUNCEMENT = re.compile(
    r"^(?:.*:\d+|<builtin>): (?:update target '(.*?)' due to: .*|target '(.*)' does not exist)\n", re.M
)
_COMMAND = re.compile(r"(?:.*\\\n)*.+")
_ENTRY = re.compile(
    r"^(?!#  |\t)(?>(?P<name>.+?)(?P<colons>::?)(?: (?P<prerequisites>.*))?\n)"
    r"(?P<remarks>(?:#  .*\n)*?#  Implicit rule search has.*\n(?:.+\n)*)",
    re.MULTILINE,
)
_RECIPE = re.compile(r"^#  recipe to execute \((?:from '(.*)', line (\d+)|built-in)\)", re.MULTILINE)
_ALSO_MADE = re.compile(r"^#  Also makes: (.*)", re.MULTILINE)
_SEARCH_PATH = re.compile(r"^(?:vpath \S+|# General \('VPATH' variable\) search path:\n#) (.*)", re.MULTILINE)
_MOST_WORDS_IN_A_NAME = 8


class MakeRule(NamedTuple):
    """One file's entry in the database that make prints."""

    name: str
    prerequisites: list[str]
    """With repeats: one for each time that a makefile says so."""
    order_only: list[str]
    also_made: list[str]
    place: str | None
    """Where its recipe is. None if it has none."""
    is_phony: bool
    is_double_colon: bool


class MakeDatabase:
    """The rules, variables and commands that one dry run of make printed."""

    def __init__(self, output: str) -> None:
        head, _, files = output.rpartition("\n# Files\n")
        dry_run, _, self._variables = head.rpartition("# GNU Make ")
        self.commands = _commands(dry_run)
        """The expanded recipe of each target that the goals need, in the order of a serial build."""
        entries = list(_ENTRY.finditer(files))
        self._spaced = {entry["name"] for entry in entries if " " in entry["name"]}
        self.rules = list(map(self._rule, entries))
        paths = _SEARCH_PATH.findall(files.rpartition("# VPATH Search Paths")[2])
        self.search_folders = [folder for path in paths for folder in path.split(":")]

    def names_in(self, variable: str) -> list[str]:
        found = re.search(rf"^{variable} :?= (.*)", self._variables, re.MULTILINE)
        return self._names(found[1]) if found else []

    def _rule(self, entry: re.Match[str]) -> MakeRule:
        normal, _, order_only = f" {entry['prerequisites'] or ''}".partition(" | ")
        remarks = entry["remarks"]
        recipe, also_made = _RECIPE.search(remarks), _ALSO_MADE.search(remarks)
        return MakeRule(
            entry["name"],
            self._names(normal),
            self._names(order_only),
            self._names(also_made[1]) if also_made else [],
            place=(f"{recipe[1]}:{recipe[2]}" if recipe[1] else "") if recipe else None,
            is_phony="#  Phony target" in remarks,
            is_double_colon=entry["colons"] == "::",
        )

    def _names(self, text: str) -> list[str]:
        words = [word for word in text.split(" ") if word]
        return list(_rejoined(words, self._spaced)) if self._spaced else words


def _commands(dry_run: str) -> dict[str, list[str]]:
    commands: dict[str, list[str]] = defaultdict(list)
    parts = _ANNOUNCEMENT.split(dry_run)
    for updated, missing, text in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        commands[updated or missing] += _COMMAND.findall(text)
    return commands


def _rejoined(words: list[str], spaced: Container[str]) -> Iterator[str]:
    """Make does not quote a space in a name, but each name also has an entry of its own."""
    start = 0
    while start < len(words):
        ends = range(min(len(words), start + _MOST_WORDS_IN_A_NAME), start + 1, -1)
        end = next((end for end in ends if " ".join(words[start:end]) in spaced), start + 1)
        yield " ".join(words[start:end])
        start = end
