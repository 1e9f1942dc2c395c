"""Which programs are worth being steps. A wrong choice costs time, never a result."""

import os
import re
from stat import S_ISFIFO

from xtrace.build.captured_output import describe_streams
from xtrace.build.request import StepRequest, StepVerdict
from xtrace.tools.programs import SHELLS, TOOLCHAIN, ProgramKind, applet_name, program_name, programs_of

CHEAP, WAITING, FILTERS = map(programs_of, (ProgramKind.CHEAP, ProgramKind.WAITING, ProgramKind.FILTER))
DRIVERS, STAGES = programs_of(ProgramKind.DRIVER), programs_of(ProgramKind.STAGE)
WINE = programs_of(ProgramKind.WINE)
_CHEAP_CMAKE_TOOL = re.compile(r"cmake_echo|cmake_progress|copy|echo|env|make_directory|remove|rm|sleep|time|touch")
_BUILT_IN = frozenset({":", "cd", "exit", "export", "fi", "set", "trap", "{", "}"})
_LOOPS = frozenset({"for", "until", "while"})
_COMMAND_NAME = re.compile(r"(?:^|[;|\n(`]|&&|&\s)\s*(?:(?:if|then|else|elif|do|exec|\w+=\S*)\s+)*([^\s;&|()`]+)")
_QUOTED = re.compile(r"""\\.|"[^"`$\\]*"|'[^']*\'""", re.DOTALL)
_AWK_INPUT = re.compile(r"\$\d|\bEND\b")
# To store a step and look it up again takes about this long. In a small build that adds up to little.
_QUICK_NS, _NS_PER_LOG_BYTE, _SMALL_BUILD_STEPS = 15_000_000, 150, 100
_HIDES_FAILURE = re.compile(r"2> ?/dev/null|/dev/null 2>&1")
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
    if describe_streams(request.descriptors) is None:
        return StepVerdict.SKIP
    if os.path.basename(request.program) in WINE:
        return StepVerdict.LEAF
    return StepVerdict.LEAF if name in DRIVERS or (name == "go" and "generate" not in argv) else StepVerdict.RUN


def is_worth_storing(request: StepRequest, log_size: int) -> bool:
    """At a step's end: would a hit save more than it costs? Priming needs each link of the toolchain's chain."""
    run = request.run
    if not run or run.number < _SMALL_BUILD_STEPS or program_name(request.executable) in TOOLCHAIN:
        return True
    return run.inner_count > 1 or run.own_ns >= _QUICK_NS + log_size * _NS_PER_LOG_BYTE


def _has_only_a_pipe_to_read(request: StepRequest) -> bool:
    """Will the program read a pipe on stdin? The pipe alone says nothing, since a parallel make gives one to most."""
    is_piped = any(each.number == 0 and S_ISFIFO(each.mode) for each in request.descriptors)
    words = [word.removeprefix("if=") for word in request.argv[1:]]
    if not is_piped or any("BEGIN" in word and not _AWK_INPUT.search(word) for word in words):
        return False
    return not any(os.path.exists(os.path.join(request.cwd, word)) for word in words)


def _adds_to_its_commands(script: str) -> bool:
    """Build tools wrap most commands in `sh -c`. Would a hit of the shell save more than a hit of the command?"""
    unquoted = _QUOTED.sub(lambda quoted: re.sub(r"[\s;&|()`<]", "_", quoted[0].strip("'\"")), script)
    names = [program_name(name) for name in _COMMAND_NAME.findall(unquoted)]
    costly = [name for name in names if name not in CHEAP and name not in _BUILT_IN]
    if not costly:
        return False
    # A command that reads its stdin cannot be stored by itself.
    if _FEEDS_STDIN.search(unquoted) or any(name in WAITING or name in _LOOPS for name in costly):
        return True
    if any(name in DRIVERS for name in costly) and _HIDES_FAILURE.search(unquoted):
        return True  # Nor can a compile that fails without saying why.
    # Beside one compile the rest is little, and the shell's pathset would repeat the compile's many entries.
    return len(costly) > 1 and sum(name in DRIVERS for name in costly) != 1
