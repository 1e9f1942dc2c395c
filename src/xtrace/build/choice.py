"""Which programs are worth being steps. A wrong choice costs time, never a result."""

import os
import re
from stat import S_ISFIFO

from xtrace.build.request import StepRequest, StepVerdict
from xtrace.tools.programs import SHELLS, ProgramKind, applet_name, program_name, programs_of

CHEAP, WAITING, FILTERS = map(programs_of, (ProgramKind.CHEAP, ProgramKind.WAITING, ProgramKind.FILTER))
DRIVERS, STAGES = programs_of(ProgramKind.DRIVER), programs_of(ProgramKind.STAGE)
WINE = programs_of(ProgramKind.WINE)
_CHEAP_CMAKE_TOOL = re.compile(r"cmake_echo|cmake_progress|copy|echo|env|make_directory|remove|rm|sleep|time|touch")
_BUILT_IN = frozenset({":", "cd", "exit", "export", "fi", "set", "{", "}"})
_LOOPS = frozenset({"for", "until", "while"})
_COMMAND_NAME = re.compile(r"(?:^|[;|\n(`]|&&|&\s)\s*(?:(?:if|then|else|elif|do|exec|\w+=\S*)\s+)*([^\s;&|()`]+)")
_FEEDS_STDIN = re.compile(r"(?<!\|)\|(?!\|)|<")


def choose(request: StepRequest) -> StepVerdict:
    name, argv = program_name(request.executable), request.argv
    if name in CHEAP or name in WAITING or name in STAGES:
        return StepVerdict.NEVER
    name = applet_name(name, argv)
    if name == "cmake" and argv[1:2] == ["-E"] and _CHEAP_CMAKE_TOOL.match(" ".join(argv[2:3])):
        return StepVerdict.SKIP
    if not argv or name in CHEAP or name in WAITING or os.path.basename(request.program) in (*CHEAP, "xtrace-python"):
        return StepVerdict.SKIP
    if name in SHELLS and len(argv) > 2 and re.fullmatch(r"-\w*c", argv[-2]) and not _adds_to_its_commands(argv[-1]):
        return StepVerdict.SKIP
    if name in FILTERS and _has_only_a_pipe_to_read(request):
        return StepVerdict.SKIP
    if os.path.basename(request.program) in WINE:
        return StepVerdict.LEAF
    return StepVerdict.LEAF if name in DRIVERS or (name == "go" and "generate" not in argv) else StepVerdict.RUN


def _has_only_a_pipe_to_read(request: StepRequest) -> bool:
    """Will the program read a pipe on stdin? The pipe alone says nothing, since a parallel make gives one to most."""
    is_piped = any(each.number == 0 and S_ISFIFO(each.mode) for each in request.descriptors)
    words = [word.removeprefix("if=") for word in request.argv[1:]]
    return is_piped and not any("BEGIN" in word or os.path.exists(os.path.join(request.cwd, word)) for word in words)


def _adds_to_its_commands(script: str) -> bool:
    """Build tools wrap most commands in `sh -c`. Would a hit of the shell save more than a hit of the command?"""
    names = [os.path.basename(name) for name in _COMMAND_NAME.findall(script)]
    costly = [name for name in names if name not in CHEAP and name not in _BUILT_IN]
    if len(costly) != 1:
        return bool(costly)
    # A command that reads its stdin cannot be stored by itself.
    return costly[0] in WAITING or costly[0] in _LOOPS or bool(_FEEDS_STDIN.search(script))
