"""Reads selection.txt, which names the tests to run on other hosts."""

import shlex
from pathlib import Path


def selection(host):
    """The arguments for pytest: the lines of selection.txt that are for all hosts or for this one."""
    for line in Path(__file__).with_name("selection.txt").read_text().splitlines():
        words = shlex.split(line, comments=True)
        if words and not words[0].endswith(":"):
            yield from words
        elif words and words[0] == f"{host}:":
            yield from words[1:]
