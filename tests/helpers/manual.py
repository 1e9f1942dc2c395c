"""The pages of the manual, split into their examples. docs/architecture.md describes the markup."""

import re
from typing import NamedTuple

from helpers.workspace import PROJECT

PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]

_PART = re.compile(
    r"^<!-- (?P<keyword>setup|needs):\s(?P<argument>.*?)-->$"
    r"|^(?:<!-- (?P<mark>(?:not run:|tested in|file:) [^\n]+?) -->\n+)?"
    r"(?P<indent> *)```(?P<language>\w*)\n(?P<text>.*?)^(?P=indent)```$",
    re.MULTILINE | re.DOTALL,
)


class Block(NamedTuple):
    line: int
    language: str
    """That of the fence, or `setup` or `needs` for such a comment."""
    text: str
    mark: str = ""
    """The comment before the fence."""


def blocks_of(text):
    for found in _PART.finditer(text):
        if found["keyword"]:
            yield Block(text.count("\n", 0, found.start()) + 1, found["keyword"], found["argument"])
        else:
            content = re.sub(f"(?m)^{found['indent']}", "", found["text"])
            yield Block(text.count("\n", 0, found.start("text")), found["language"], content, found["mark"] or "")


def prose_of(text):
    return _PART.sub("", text)


def indented_blocks(text):
    """Markdown takes these for code too, but they cannot say what they hold."""
    return re.findall(r"\n\n {4,}(\S.*)", prose_of(text))


def page_name(page):
    return str(page.relative_to(PROJECT))
