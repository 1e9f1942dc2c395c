"""Parses a command line, without printing or exiting: a server does it on others' behalf."""

import argparse
import shlex
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple, NoReturn

from xtrace.cli.subcommands import SUBCOMMANDS, Subcommand
from xtrace.model import limits
from xtrace.model.errors import XtraceError
from xtrace.settings.suggest import suggestion

HELP_FLAGS = ("-h", "--help")
HELP_WIDTH = 100


class HelpRequested(Exception):
    """Raised for --help and --version. Its text is what to print."""


class Arguments(NamedTuple):
    """A parsed command line."""

    subcommand: Subcommand
    options: argparse.Namespace
    """Shared between equal command lines, so never changed."""
    command: Sequence[str]


class Parser(argparse.ArgumentParser):
    """An argument parser that raises where argparse would print and exit."""

    def __init__(self, **options: Any) -> None:
        options.update(allow_abbrev=False, formatter_class=_formatter)
        super().__init__(**options)

    def error(self, message: str) -> NoReturn:
        raise XtraceError(f"{message.removeprefix('argument ')} (see `{self.prog} --help`)")

    def print_help(self, file: object = None) -> NoReturn:
        raise HelpRequested(self.format_help())

    def actions(self) -> Iterator[argparse.Action]:
        """The parser's actions, with those of its own subcommands."""
        for action in self._actions:
            yield action
            if isinstance(action.choices, dict):
                for inner in action.choices.values():
                    if isinstance(inner, Parser):
                        yield from inner.actions()


def _formatter(prog: str) -> argparse.HelpFormatter:
    return argparse.RawDescriptionHelpFormatter(prog, max_help_position=34, width=HELP_WIDTH)


def described(summary: str, example: str) -> dict[str, Any]:
    """A parser's texts before and after its options."""
    return {"description": f"{summary[0].upper()}{summary[1:]}.", "epilog": f"example:\n  {example.replace('%', '%%')}"}


@cache
def parser_for(subcommand: Subcommand) -> Parser:
    parser = Parser(
        prog=f"xtrace {subcommand.name}",
        usage="%(prog)s [OPTIONS] -- CMD..." if subcommand.takes_command else None,
        **described(subcommand.summary, subcommand.example),
    )
    parser.set_defaults(setting_flags=())
    if add_arguments := getattr(subcommand.load(), "add_arguments", None):
        add_arguments(parser)
    return parser


def parse_arguments(words: Sequence[str]) -> Arguments:
    named = SUBCOMMANDS.get(words[0]) if words else None
    if "--" not in words or (named and not named.takes_command and not named.may_take_command):
        subcommand, options = _parse(tuple(words))
        command: Sequence[str] = ()
    else:
        dashes = words.index("--")
        command = words[dashes + 1 :]
        subcommand, options = _parse(tuple(words[:dashes] or ["run"]))
    if subcommand.takes_command and not command:
        raise XtraceError(f"no command to run; put it after `--`, as in: {subcommand.example}")
    return Arguments(subcommand, options, command)


@lru_cache(maxsize=256)
def _parse(words: tuple[str, ...]) -> tuple[Subcommand, argparse.Namespace]:
    limits.check_count("flags", [word for word in words if word.startswith("-")], limits.FLAGS)
    subcommand, rest = _choose(words)
    parser = parser_for(subcommand)
    options, unknown = parser.parse_known_args(rest)
    if not (unknown := unknown and _take_late_operands(parser, options, unknown)):
        return subcommand, options
    if unknown[0].startswith("-"):
        flag = unknown[0].partition("=")[0]
        known = [name for action in parser.actions() for name in action.option_strings]
        raise XtraceError(f"unknown option {flag}{suggestion(flag, known) or f' (see `{parser.prog} --help`)'}")
    if unknown[0] in SUBCOMMANDS and words[0].startswith("-"):
        raise XtraceError(f"options go after the subcommand: xtrace {unknown[0]} [OPTIONS]")
    if subcommand.takes_command:
        raise XtraceError(f"unexpected {unknown[0]!r}; the command goes after `--`, as in: {subcommand.example}")
    raise XtraceError(f"unexpected {unknown[0]!r} (see `{parser.prog} --help`)")


def _take_late_operands(parser: Parser, options: argparse.Namespace, unknown: list[str]) -> list[str]:
    """Add the operands that follow an option, which argparse leaves out. Returns the words that are still unknown."""
    if not (listed := next((action for action in parser.actions() if action.nargs == "*"), None)):
        return unknown
    dashes = unknown.index("--") if "--" in unknown else len(unknown)
    operands = [*getattr(options, listed.dest), *unknown[:dashes], *unknown[dashes + 1 :]]
    setattr(options, listed.dest, operands)
    return [word for word in unknown[:dashes] if word.startswith("-")]


def _choose(words: tuple[str, ...]) -> tuple[Subcommand, tuple[str, ...]]:
    first, rest = words[0] if words else "help", words[1:]
    if first in SUBCOMMANDS:
        return SUBCOMMANDS[first], rest
    if first == "help" and rest and rest[0] in SUBCOMMANDS:
        return _choose((*rest, "--help"))
    if first == "help" and rest and not rest[0].startswith(("-", "help")):
        hint = suggestion(rest[0], SUBCOMMANDS) or " (see `xtrace --help`)"
        raise XtraceError(f"{rest[0]!r:.80} is not a subcommand{hint}")
    if first == "help" or first in HELP_FLAGS:
        raise HelpRequested(overview())
    if first == "--version":
        from importlib.metadata import version

        raise HelpRequested(f"xtrace {version('xtrace-sandbox')}\n")
    if first.startswith("-"):
        return SUBCOMMANDS["run"], words
    hint = (
        suggestion(first, SUBCOMMANDS) or f"; to trace a command, put it after `--`: xtrace -- {shlex.join(words):.200}"
    )
    raise XtraceError(f"{first!r:.80} is not a subcommand{hint}")


def overview() -> str:
    rows = "".join(f"  {row.name:<13}{row.summary}\n" for row in SUBCOMMANDS.values())
    run_help = parser_for(SUBCOMMANDS["run"]).format_help()
    return (
        "usage: xtrace [OPTIONS] -- CMD...\n"
        "       xtrace SUBCOMMAND [--help] ...\n"
        "       xtrace --version\n\n"
        "Run a command and record each file that it read, looked for and missed, or listed.\n\n"
        f"subcommands:\n{rows}\n{run_help[run_help.index('options:') :]}"
    )
