"""Whether an interpreter takes its script from a descriptor, where no rule can search it for words."""

import re
from collections.abc import Sequence
from typing import NamedTuple

SHELLS = frozenset({"ash", "bash", "dash", "sh"})
_DESCRIPTOR = re.compile(r"/dev/stdin|/dev/fd/|/proc/self/fd/")


class _Options(NamedTuple):
    needs_no_script: re.Pattern[str]
    asks_for_stdin: re.Pattern[str]
    takes_a_value: re.Pattern[str]


_SHELL = _Options(re.compile(r"-\w*c\w*|--version|--help"), re.compile(r"-\w*s\w*"), re.compile(r"[-+]\w*[oO]"))
_PERL = _Options(re.compile(r"(?s)-[^-CFIMVimx]*[eEhvV].*|--version|--help"), re.compile("-"), re.compile("-I"))


def has_piped_script(name: str, arguments: Sequence[str]) -> bool:
    options = _SHELL if name in SHELLS else _PERL if name == "perl" else None
    if not options:
        return False
    words = iter(arguments)
    for word in words:
        if not word.startswith(("-", "+")):
            return bool(_DESCRIPTOR.match(word))
        if options.needs_no_script.fullmatch(word):
            return False
        if options.asks_for_stdin.fullmatch(word):
            return True
        if options.takes_a_value.fullmatch(word):
            next(words, None)
    return True
