"""How a make was started: its command line, and the variables that a shell set for it."""

import os
import re
import shlex
from collections.abc import Mapping, Sequence
from itertools import takewhile
from string import Template

DEFAULT_MAKEFILES = ("GNUmakefile", "makefile", "Makefile")
_SWITCHES = "-[BbdehikLmnpqrRsStvw]*"
_FOLDER = re.compile(rf"(?:{_SWITCHES}C|--dir\w*=?)(.*)", re.DOTALL)
_FILE = re.compile(rf"(?:{_SWITCHES}f|--(?:make)?file=?)(.*)", re.DOTALL)
_JOBS = re.compile(rf"(?:{_SWITCHES}j|--jobs=?)(\d*)")
_ASSIGNMENT = re.compile(r"[A-Za-z_]\w*=")


class MakeArguments:
    """The parsed command line of one make."""

    def __init__(self, argv: Sequence[str], cwd: str) -> None:
        self.options = list(takewhile(lambda word: word != "--", argv[1:]))
        """With the goals and variables among them."""
        self.rest = argv[1 + len(self.options) :]
        self.folder = os.path.realpath(os.path.join(cwd, *_values(_FOLDER, self.options)))
        self.named_makefiles = _values(_FILE, self.options)
        default = [name for name in DEFAULT_MAKEFILES if os.path.exists(f"{self.folder}/{name}")]
        self.makefiles = self.named_makefiles or default[:1]


def asks_for_parallel(words: Sequence[str]) -> bool | None:
    """Whether make's options ask for parallel jobs. None if they do not say."""
    counts = _values(_JOBS, words)
    return counts[-1] != "1" if counts else None


def _values(option: re.Pattern[str], words: Sequence[str]) -> list[str]:
    pairs = zip(map(option.fullmatch, words), (*words[1:], ""), strict=False)
    return [found[1] or following for found, following in pairs if found]


def variables_set_for(make: Sequence[str], starter: Sequence[str], env: Mapping[str, str]) -> dict[str, str]:
    """The variables that a process above make sets on its command line, as `env A=1 make` or `sh -c 'export A=1; make'`
    do.
    """
    exported: list[str] = []
    prefixes: dict[bool, list[str]] = {}
    for command in _simple_commands(starter):
        words = command[1:] if os.path.basename(command[0]) in ("env", "export") else command
        assignments = list(takewhile(_ASSIGNMENT.match, words))
        program = words[len(assignments) :]
        if command[0] == "export":
            exported += assignments
        elif program[:1] == list(make[:1]):
            prefixes.setdefault(program == list(make), exported + assignments)
    pairs = (word.partition("=") for word in prefixes.get(True, prefixes.get(False, exported)))
    return {name: Template(value).safe_substitute(env) for name, _, value in pairs}


def _simple_commands(argv: Sequence[str]) -> list[list[str]]:
    if len(argv) < 3 or not re.fullmatch(r"-\w*c", argv[-2]):
        return [list(argv)] if argv else []
    lexer = shlex.shlex(argv[-1].replace("\\\n", "").replace("\n", ";"), posix=True, punctuation_chars=True)
    lexer.whitespace_split = True
    commands: list[list[str]] = [[]]
    try:
        for word in lexer:
            if word and not word.strip(lexer.punctuation_chars):
                commands.append([])
            else:
                commands[-1].append(word)
    except ValueError:
        return []
    return list(filter(None, commands))
