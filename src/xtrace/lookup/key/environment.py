"""The values of the variables that a pathset names. They enter the strong fingerprint, and are stored nowhere."""

import re
from collections.abc import Sequence
from functools import lru_cache

from xtrace.model.action import Action
from xtrace.model.variables import ALL, AMBIENT_NAMES, VOLATILE_NAMES, WALKED, any_of

MAKE_FLAGS = ("CARGO_MAKEFLAGS", "MAKEFLAGS", "MFLAGS")
_PARALLELISM = re.compile(r"-j\d*|-l[\d.]*|--jobserver-(auth|fds|style)=.*")


def keyed_environment(action: Action, names: Sequence[str] | None = None) -> dict[str, str]:
    """The variables that are set and that count for a pathset with these names, sorted. None means all."""
    names = (ALL,) if names is None else tuple(names)
    counted, volatile = _classify(tuple(action.env), action.pass_env, names)
    arguments = " ".join(action.argv)
    if "cd -" in arguments or "~-" in arguments:
        arguments += " OLDPWD"
    # A command line that names a volatile variable, as in `printenv SHLVL`, evidently depends on it.
    if named := [name for name in volatile if name in arguments and _is_named(name, arguments)]:
        counted = sorted([*counted, *named])
    keyed = {name: action.env[name] for name in counted}
    for name in MAKE_FLAGS:
        if name in keyed and name not in arguments and f"{name}*" not in names:
            keyed[name] = _without_parallelism(keyed[name])
    return keyed


@lru_cache(maxsize=256)
def _classify(
    present: tuple[str, ...], pass_env: tuple[str, ...], names: tuple[str, ...]
) -> tuple[list[str], list[str]]:
    """The variables that count, and the volatile ones that a walk left out. Those passed through are in neither."""
    is_passed, is_volatile = any_of(pass_env).match, any_of(VOLATILE_NAMES).match
    is_skipped = any_of(VOLATILE_NAMES if ALL in names else AMBIENT_NAMES if WALKED in names else ("*",)).match
    prefixes = tuple(name[:-1] for name in names if name.endswith("*") and name not in (ALL, WALKED))
    kept, exact = sorted(name for name in present if not is_passed(name)), set(names)
    counted = [name for name in kept if name in exact or name.startswith(prefixes) or not is_skipped(name)]
    walks = ALL in names or WALKED in names
    return counted, [name for name in kept if walks and is_volatile(name) and name not in counted]


def _is_named(name: str, arguments: str) -> bool:
    if name == "_":  # Scripts in most languages use it as a name of their own.
        return arguments.endswith("printenv _")
    return bool(re.search(rf"(?<![\w/.-]){re.escape(name)}(?![\w/.-])", arguments))


def _without_parallelism(flags: str) -> str:
    options, separator, variables = f" {flags}".partition(" -- ")
    return " ".join(word for word in options.split() if not _PARALLELISM.fullmatch(word)) + separator + variables
