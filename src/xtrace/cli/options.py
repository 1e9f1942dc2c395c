"""Options that several subcommands share."""

import argparse
from collections.abc import Sequence
from typing import Any

from xtrace.driver.output.reports import REPORTS
from xtrace.settings.layers import GivenFlag
from xtrace.settings.table import BY_KEY

KEYED_SETTINGS = ("inputs", "outputs", "ignore", "tool-caches", "roots", "pass-env", "sandbox", "image", "keep-env")
_CACHE_KEYS = ("cache", "cache-mode", "trust", "cache-level", "remote", "remote-read-only", "executor")
_GROUPS = {
    "caching": _CACHE_KEYS,
    "what the command depends on": ("inputs", "outputs", "ignore", "tool-caches", "roots", "fixed-root", "pass-env"),
    "the sandbox": ("sandbox", "image", "keep-env"),
}
"""The headings of --help. Other settings stand under `options`."""


class _SettingAction(argparse.Action):
    """Notes that a setting's flag was given. Its value is checked later, with those from variables and files."""

    def __call__(self, _: object, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        namespace.setting_flags += (GivenFlag(self.dest, flag or "", value if self.nargs is None else self.const),)


def add_setting_flags(parser: argparse.ArgumentParser, keys: Sequence[str] = tuple(BY_KEY)) -> None:
    groups = {title: parser.add_argument_group(title) for title in _GROUPS}
    for key in keys:
        setting = BY_KEY[key]
        group = next((groups[title] for title, members in _GROUPS.items() if key in members), parser)
        for flag in setting.flags:
            words = flag.spelling.split()
            shape: dict[str, Any] = {"nargs": 0, "const": flag.value} if flag.value else {"metavar": words.pop()}
            if setting.kind.choices and not flag.value:
                shape = {"choices": setting.kind.choices}
            group.add_argument(
                *words, action=_SettingAction, dest=key, default=argparse.SUPPRESS, help=flag.help, **shape
            )


def add_run_options(parser: argparse.ArgumentParser, *, caches: bool = True) -> None:
    """Add the options of `xtrace run`.

    A subcommand that never caches still takes the flags that a wrapper's command line often has, to no effect.
    """
    add_setting_flags(parser, [key for key in BY_KEY if caches or key not in _CACHE_KEYS])
    if not caches:
        parser.add_argument("--cache", "--no-cache", action="store_true", help=argparse.SUPPRESS)
        parser.add_argument("--remote", help=argparse.SUPPRESS)
    reports = parser.add_argument_group("files to write")
    for report in REPORTS:
        reports.add_argument(f"--{report.name}", metavar="FILE", help=report.help)
    choices = ("auto", "make", "ninja", "depfile", "msvc")
    reports.add_argument("--depfile-format", choices=choices, default="auto", help="who reads the depfile")
    add_target_option(reports)


def add_target_option(parser: argparse._ActionsContainer) -> None:
    text = "the target of the depfile's rule, as the build file spells it (default: the outputs)"
    parser.add_argument("--depfile-target", action="append", metavar="NAME", help=text)
