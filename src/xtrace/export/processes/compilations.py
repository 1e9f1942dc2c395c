"""Recognises a compiler's command line. It needs only the arguments and the folder, so it serves for hits too."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xtrace.tools.response_files import read_small_file, split_response_file

_DRIVER = re.compile(
    r"(.+-)?(cc|c\+\+|c89|c99|gcc|g\+\+|clang|clang\+\+|icc|icpc|icx|icpx|nvcc|tcc)(-[\d.]+)?(-posix|-win32)?"
)
_LAUNCHERS = frozenset(("ccache", "sccache", "distcc", "icecc", "buildcache"))
_SOURCE = re.compile(r".*\.(c|C|cc|cp|cpp|CPP|cxx|c\+\+|cppm|ixx|cu|hip|cl|i|ii|m|M|mm|s|S|sx|h|hh|hpp|hxx)", re.DOTALL)
_NOT_COMPILING = frozenset(("-E", "-M", "-MM", "-###", "-cc1", "-cc1as", "--version", "--help"))
_TAKES_A_VALUE = re.compile(
    r"-([ABDFILTUeloxuz]|M[FJQT]|X.+|arch|aux-info|dump(base|base-ext|dir)|mllvm|target|wrapper|-param|-sysroot|-?include"
    r"|i(dirafter|framework|macros|multilib|nclude-pch|prefix|quote|sysroot|system|vfsoverlay|withprefix(before)?))"
)
# One may name itself. gcc gives up at this many too.
_RESPONSE_FILE_LIMIT = 2000


class Compilation(NamedTuple):
    """The compile of one source, with the field names of compile_commands.json."""

    directory: str
    file: str
    arguments: list[str]
    output: str | None


def compilations(argv: Sequence[str], cwd: str) -> list[Compilation]:
    """One compilation for each source of the command, with the other sources left out of its arguments."""
    argv = _without_launchers(argv)
    if not argv or not _DRIVER.fullmatch(os.path.basename(argv[0])):
        return []
    arguments = [argv[0], *_expanded(argv[1:], cwd)]
    sources, output = _sources_and_output(arguments)
    return [
        Compilation(
            cwd,
            os.path.join(cwd, arguments[source]),
            [word for index, word in enumerate(arguments) if index == source or index not in sources],
            output and os.path.join(cwd, output),
        )
        for source in sorted(sources)
    ]


def _without_launchers(argv: Sequence[str]) -> Sequence[str]:
    while argv:
        name = os.path.basename(argv[0])
        if name == "xtrace" and "--" in argv:
            argv = argv[argv.index("--") + 1 :]
        elif name in _LAUNCHERS:
            argv = argv[1:]
        else:
            break
    return argv


def _expanded(words: Sequence[str], cwd: str) -> Iterator[str]:
    pending, files = list(reversed(words)), 0
    while pending:
        word = pending.pop()
        may_expand = word.startswith("@") and files < _RESPONSE_FILE_LIMIT
        if may_expand and (content := read_small_file(os.path.join(cwd, word[1:]))) is not None:
            pending += reversed(split_response_file(content))
            files += 1
        else:
            yield word


def _sources_and_output(arguments: list[str]) -> tuple[set[int], str | None]:
    """The indexes of the sources among a compiler's arguments, and its output if it names one."""
    sources: set[int] = set()
    values = {"-x": "none"}
    words = iter(enumerate(arguments[1:], 1))
    for index, word in words:
        if word in _NOT_COMPILING:
            return set(), None
        if _TAKES_A_VALUE.fullmatch(word):
            values[word] = next(words, (0, ""))[1]
        elif word.startswith(("-o", "-x")):
            values[word[:2]] = word[2:]
        elif not word.startswith(("-", "@")) and (values["-x"] != "none" or _SOURCE.fullmatch(word)):
            sources.add(index)
    return sources, values.get("-o")
