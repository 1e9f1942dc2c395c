"""The one table of programs that xtrace knows by name, and the sets of names that follow from it."""

import os
import re
from collections.abc import Sequence
from enum import Flag, auto
from functools import lru_cache


class ProgramKind(Flag):
    """What a known program does in a build. One program may be of several kinds."""

    COMPILER = auto()
    C_FAMILY = auto()  # Of gcc or clang. This is @compilers in rules, so a new member gets their relaxing traits.
    FRONT_END = auto()  # Parses C or C++ itself.
    DRIVER = auto()  # Runs the stages of a compilation, and gives them temporary files whose names never recur.
    STAGE = auto()  # Is run by a driver.
    LINKER = auto()
    ARCHIVER = auto()  # This is @archivers in rules.
    SHELL = auto()
    PLAIN_SHELL = auto()  # A shell whose options and habits xtrace knows. This is @shells in rules.
    INTERPRETER = auto()  # Takes the path of a script as its first operand.
    GNU_MAKE = auto()  # Reads GNU make's language and options.
    NINJA = auto()  # Reads Ninja's manifests and depfiles.
    DISPATCHER = auto()  # Only starts recipes, which pass each other nothing but files.
    BUILD_TOOL = auto()
    SEARCHER = auto()  # Tries many places for each file that it needs, as compilers, linkers and build tools do too.
    MULTI_CALL = auto()  # Holds many programs, and chooses one by its first arguments.
    WRAPPER = auto()  # May stand between a build tool and the command of a recipe.
    WINE = auto()  # Starts a Windows program, by way of others of its kind.
    CHEAP = auto()  # Is done before a lookup would be, or only starts another program.
    WAITING = auto()  # Is run for the time that it takes or for its effect on other processes.
    FILTER = auto()  # Reads its stdin when it is in the middle of a pipeline.


_K = ProgramKind
_TABLE = {
    "cc c++ cpp gcc g++": _K.COMPILER | _K.C_FAMILY | _K.DRIVER,
    "clang clang++": _K.COMPILER | _K.C_FAMILY | _K.DRIVER | _K.FRONT_END,
    "clang-cl": _K.COMPILER | _K.C_FAMILY | _K.FRONT_END,
    "cc1 cc1plus": _K.COMPILER | _K.C_FAMILY | _K.STAGE | _K.FRONT_END,
    "lto1": _K.COMPILER | _K.C_FAMILY | _K.STAGE,
    "gfortran rustc": _K.COMPILER | _K.DRIVER,
    "f951": _K.COMPILER | _K.STAGE,
    "as": _K.COMPILER,
    "ld ld.bfd ld.gold ld.lld lld mold rust-lld": _K.LINKER,
    "collect2 lto-wrapper": _K.LINKER | _K.STAGE,
    "ar ranlib gcc-ar gcc-ranlib": _K.ARCHIVER | _K.SEARCHER,
    "javac m4 rustup": _K.SEARCHER,
    "sh ash bash dash": _K.SHELL | _K.PLAIN_SHELL,
    "csh fish ksh mksh tcsh zsh": _K.SHELL,
    "node perl python ruby": _K.INTERPRETER,
    "make gmake remake": _K.BUILD_TOOL | _K.DISPATCHER | _K.GNU_MAKE,
    "ninja ninja-build samu": _K.BUILD_TOOL | _K.DISPATCHER | _K.NINJA,
    "bmake": _K.BUILD_TOOL | _K.DISPATCHER,
    "cargo cmake go": _K.BUILD_TOOL,
    "busybox coreutils toybox": _K.MULTI_CALL | _K.WRAPPER,
    "time": _K.WRAPPER,
    "wine wine64": _K.WINE,
    "xtrace": _K.WRAPPER | _K.CHEAP,
    "flock timeout": _K.WRAPPER | _K.WAITING,
    "kill sleep sync usleep wineserver wineserver64": _K.WAITING,
    "awk dd gawk mawk sort": _K.FILTER,
    """[ arch basename cat chgrp chmod chown cmp comm cp cut date diff dirname echo egrep env expr false fgrep file find
    getconf grep head hostname id install ln ls mkdir mkfifo mktemp mv nice nohup nproc od paste printenv printf pwd
    readlink realpath rm rmdir sed seq setsid stat stdbuf tail tee test touch tr true tty uname uniq wc which whoami
    xargs yes""": _K.CHEAP,
}
_TARGET_PREFIX = re.compile(r"^(llvm-|avr-|(\w+-)+(linux|gnu\w*|musl\w*|eabi\w*|elf|mingw32|android\w*)-)")
_VERSION_SUFFIX = re.compile(r"(-\d+|\d+\.\d+)(\.\d+)*$")


def programs_of(kinds: ProgramKind) -> frozenset[str]:
    """The names of the programs that are of any of these kinds."""
    return frozenset(name for names, row in _TABLE.items() if row.value & kinds.value for name in names.split())


COMPILERS, LINKERS, SHELLS = programs_of(_K.COMPILER), programs_of(_K.LINKER), programs_of(_K.PLAIN_SHELL)
MAKES, DISPATCHERS, BUILD_TOOLS = programs_of(_K.GNU_MAKE), programs_of(_K.DISPATCHER), programs_of(_K.BUILD_TOOL)
BUILD_LANGUAGES = dict.fromkeys(MAKES, "make") | dict.fromkeys(programs_of(_K.NINJA), "ninja")
TOOLCHAIN = programs_of(_K.COMPILER | _K.LINKER | _K.ARCHIVER)
_MULTI_CALL = programs_of(_K.MULTI_CALL)


@lru_cache(maxsize=1024)
def program_name(path: str) -> str:
    """The name under which the table and the rules know a binary: /usr/bin/x86_64-linux-gnu-gcc-12 is gcc."""
    return _VERSION_SUFFIX.sub("", _TARGET_PREFIX.sub("", os.path.basename(path)))


def applet_name(name: str, argv: Sequence[str]) -> str:
    """The program that a multi-call binary acts as: `busybox sed` is sed. Any other name stays."""
    applets = map(os.path.basename, argv[:2]) if name in _MULTI_CALL else ()
    return next((applet for applet in applets if applet != name), name)
