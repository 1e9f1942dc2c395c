"""Which variables a task used.

Node and shells copy the whole environment, so that a task obtained a variable shows little. Two things do show use:
the task's command or a script that it ran names the variable, or the value turns up in an output.
"""

import os
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.runners.usage import Usage
from xtrace.evidence.pieces import Unpacking
from xtrace.evidence.words import has_word
from xtrace.model.paths import is_kernel_path
from xtrace.tools.programs import SHELLS, ProgramKind, program_name, programs_of
from xtrace.tools.response_files import read_small_file

SHORTEST_VALUE = 6
"""A shorter value may be in an output by chance."""
# The shell's own, those that the runners and package managers set, and those that only say where things are.
_NO_INPUT = re.compile(
    r"PATH|HOME|PWD|OLDPWD|TMPDIR|SHELL|SHLVL|TERM|IFS|RANDOM|SECONDS|LINENO|PPID|E?UID|OPTARG|OPTIND|REPLY|PIPESTATUS"
    r"|FUNCNAME|OSTYPE|INIT_CWD|NODE|FORCE_COLOR|NO_COLOR|_|(?:BASH|npm|NX|TURBO|_?XTRACE|XDG)_\w*"
)
_NAME = r"([A-Za-z_]\w*)"
_IN_CODE = re.compile(
    rf"\b(?:process|Bun|import\.meta)\.env\??\.{_NAME}\b(?!\s*(?:=[^=]|\())"
    rf"|(?:\bprocess\.env\[|\benviron\[|\benviron\.get\(|\bgetenv\(|\bENV\[)\s*[\"'`]{_NAME}[\"'`](?!\]\s*=[^=])"
)
_DESTRUCTURED = re.compile(r"\{([^{}]{1,2000})\}\s*=\s*process\.env\b(?![.\[])")
_COMMENT_LINE = re.compile(r"^\s*(?:#|//|/?\*).*", re.MULTILINE)
_IN_SHELL = re.compile(rf"\\.|'[^']*'|\"((?:[^\"\\]|\\.)*)\"|\$\{{?{_NAME}", re.DOTALL)
_IN_QUOTES = re.compile(rf"\\.|\$\{{?{_NAME}", re.DOTALL)
# `A=${A:-default}` still depends on A.
_ASSIGNED = re.compile(rf"(?<![\w$-]){_NAME}=(?![\"']?\$\{{?\1\b)|\b(?:for|read(?: +-\w+)*|local) +((?:\w+ ?)+)")
_CONFIGURATION = re.compile(r"(?:\.config|rc)\.[cm]?[jt]s$")
_RELATIVE_IMPORT = re.compile(r"\b(?:require\(|import\(|import|from)\s*[\"'](\.\.?/[^\"'\n]*)")
_MODULE_ENDING = re.compile(r"(?:/index)?\.[cm]?[jt]s$")
_INTERPRETERS = programs_of(ProgramKind.INTERPRETER) | {"nodejs", "bun"}


class VariableUse(NamedTuple):
    """The evidence that a task used one variable."""

    process: int
    evidence: str
    """Completes "The task uses NAME: ..."."""
    is_in_output: bool = False


def variables_used(usage: Usage, audited: AuditedRun, env: Mapping[str, str]) -> dict[str, VariableUse]:
    texts = list(_scripts(usage, audited))
    # A name that the task sets for itself does not come from outside.
    assigned = {
        name
        for _, _, text, is_shell in texts
        if is_shell
        for found in _ASSIGNED.finditer(text)
        for name in (found[1] or found[2]).split()
    }
    uses: dict[str, VariableUse] = {}
    for process, where, text, is_shell in texts:
        for name in _names_in_shell(text) if is_shell else _names_in_code(text):
            if name not in assigned:
                uses.setdefault(name, VariableUse(process, f"{where} names it"))
    uses |= _values_in_outputs(usage, audited, env, [text for _, _, text, _ in texts])
    return {name: use for name, use in sorted(uses.items()) if not _NO_INPUT.fullmatch(name)}


def _scripts(usage: Usage, audited: AuditedRun) -> Iterator[tuple[int, str, str, bool]]:
    """The code that the task ran from the workspace: its process, its place, its text, and whether a shell ran it."""
    by_stem = {_MODULE_ENDING.sub("", path): path for path in usage.read if _MODULE_ENDING.search(path)}
    for process in usage.processes:
        program = program_name(process.executable)
        is_shell = program in SHELLS
        if not process.executed or not (is_shell or program in _INTERPRETERS):
            continue
        for before, word in zip(process.argv, process.argv[1:], strict=False):
            if re.fullmatch(r"-\w*[cep]|--eval|--print", before) and not word.startswith("-"):
                yield process.index, "its command", word, is_shell
        operand = next((word for word in process.argv[1:] if not word.startswith("-")), "")
        script = os.path.realpath(os.path.join(process.cwd, operand))
        # A tool runs its configuration file. The other code that a compiler reads, it does not run.
        read = [path for path, index in usage.read.items() if index == process.index and not is_shell]
        ran = [*({script} & usage.read.keys()), *filter(_CONFIGURATION.search, read)]
        for path in ran:
            text = _COMMENT_LINE.sub("", os.fsdecode(read_small_file(path) or b""))
            yield process.index, audited.roots.rooted(path), text, is_shell
            for name in () if is_shell else _RELATIVE_IMPORT.findall(text):
                stem = _MODULE_ENDING.sub("", os.path.normpath(os.path.join(os.path.dirname(path), name)))
                ran += {by_stem[stem]}.difference(ran) if stem in by_stem else ()


def _names_in_shell(text: str) -> Iterator[str]:
    for found in _IN_SHELL.finditer(text):
        yield from filter(None, _IN_QUOTES.findall(found[1]) if found[1] else [found[2]])


def _names_in_code(text: str) -> Iterator[str]:
    yield from (found[1] or found[2] for found in _IN_CODE.finditer(text))
    for found in _DESTRUCTURED.finditer(text):
        yield from re.findall(rf"(?:^|,)\s*{_NAME}", found[1])


def _values_in_outputs(
    usage: Usage, audited: AuditedRun, env: Mapping[str, str], scripts: list[str]
) -> dict[str, VariableUse]:
    """The variables whose values are in a task's outputs.

    A value that an input holds too may have been copied from there. Paths are left to `absolute-path`.
    """
    values = {
        name: os.fsencode(value)
        for name, value in env.items()
        if len(value) >= SHORTEST_VALUE and not value.startswith("/") and not _NO_INPUT.fullmatch(name)
    }
    found: dict[str, VariableUse] = {}
    for path, process in usage.written.items():
        for piece in Unpacking(path):
            for name in values.keys() - found.keys():
                if has_word(piece.data, values[name]):
                    found[name] = VariableUse(process, f"its value is in {audited.roots.rooted(path)}", True)
    given = [os.fsencode(text) for text in (*scripts, *usage.read, *usage.written)]
    found = {name: use for name, use in found.items() if not any(values[name] in text for text in given)}
    for path in (*usage.read, *(path for path in usage.elsewhere if not is_kernel_path(path))):
        for piece in Unpacking(path) if found else ():
            found = {name: use for name, use in found.items() if not has_word(piece.data, values[name])}
    return found
