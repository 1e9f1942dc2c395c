"""The part of make's syntax that depfiles use, with names escaped as compilers escape them."""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from xtrace.tools.response_files import read_small_file

# No group repeats possessively, which Python before 3.11.5 gets wrong.
_TOKEN = re.compile(
    r"\\\r?\n|(?P<end>\n)|#(?:\\\r?\n|.)*|(?P<word>(?:[^ \t\r\n\\]++|(?:\\\\)+|\\(?!\r?\n).?)+)",
)
_UP_TO_COLON = re.compile(r"((?:[^\\:]++|\\.)*):(.*)")
_LAST_COLONS = re.compile(r"(?<!\\)&?::?\Z")
_ESCAPE = re.compile(r"(\\++)([ \t#:]?)|\$\$")
_ASSIGNMENTS = frozenset({"=", ":=", "::=", "+=", "?="})


class DepfileRule(NamedTuple):
    """One rule of a depfile."""

    targets: list[str]
    prerequisites: list[str]
    """Without the order-only ones, whose changes rebuild nothing."""


def parse_rules(text: str) -> list[DepfileRule] | None:
    """The rules in a depfile's text. None if the text is no depfile."""
    rules = []
    for words in _lines(text.removeprefix("\ufeff")):
        # For C++ modules, gcc also sets a variable.
        if _ASSIGNMENTS.isdisjoint(words):
            if not (rule := _rule(words)):
                return None
            rules.append(rule)
    return rules


def _lines(text: str) -> Iterator[list[str]]:
    words = []
    for token in _TOKEN.finditer(text + "\n\n"):
        if token["word"]:
            words.append(token["word"])
        elif token["end"] and words:
            yield words
            words = []


def _rule(words: list[str]) -> DepfileRule | None:
    """The rule in one line's words, if any. Compilers do not escape colons, so one that ends a word is tried first."""
    for at, word in enumerate(words):
        if colons := _LAST_COLONS.search(word):
            return _split([*words[:at], word[: colons.start()]], words[at + 1 :])
    for at, word in enumerate(words):
        if halves := _UP_TO_COLON.fullmatch(word):
            return _split([*words[:at], halves[1]], [halves[2], *words[at + 1 :]])
    return None


def _split(before: list[str], after: list[str]) -> DepfileRule | None:
    end = next((at for at, word in enumerate(after) if word in ("|", ";")), None)
    targets, prerequisites = (
        [_ESCAPE.sub(_unescape, word) for word in words if word] for words in (before, after[:end])
    )
    return DepfileRule(targets, prerequisites) if targets else None


def _unescape(found: re.Match[str]) -> str:
    """The text that an escape stands for. Backslashes are doubled only before a blank."""
    backslashes, escaped = found.groups()
    if not escaped:
        return backslashes or "$"
    return (backslashes[: len(backslashes) // 2] if escaped in " \t" else backslashes[1:]) + escaped


def read_depfile(folder: str, name: str) -> list[DepfileRule]:
    """The rules that have prerequisites. There is none if it is missing or is some other kind of file."""
    data = read_small_file(os.path.join(folder, name)) or b""
    rules = None if b"\0" in data else parse_rules(os.fsdecode(data))
    return [rule for rule in rules or () if rule.prerequisites]
