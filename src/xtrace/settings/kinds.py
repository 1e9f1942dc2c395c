"""The kinds of value that a setting can have, each readable from TOML and from the text of a flag or variable."""

import os
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from xtrace.model import limits
from xtrace.model.roots import ROOT_NAME, WORKSPACE
from xtrace.record.derive.allowlist import parse_allowlist
from xtrace.tools.rules import parse_rules

SIZE = re.compile(r"(\d{1,19}(?:\.\d{1,9})?) *(?:([kmgt])(i?))?b?", re.IGNORECASE)
SWITCH_WORDS = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(("0", "false", "no", "off"), False)


class Origin(NamedTuple):
    """Where a setting's value came from, as far as that affects its paths."""

    folder: str
    """What its relative paths start from."""
    home: str
    in_file: bool


def replace(_: Any, stronger: Any) -> Any:
    return stronger


def extend(weaker: tuple[Any, ...], stronger: tuple[Any, ...]) -> tuple[Any, ...]:
    # Tables cannot be hashed, but are few.
    known = weaker if weaker and isinstance(weaker[0], dict) else set(weaker)
    return weaker + tuple(item for item in stronger if item not in known)


class ValueKind(NamedTuple):
    """One kind of value: how it is read, checked and merged."""

    expected: str
    """Completes "must be ..."."""
    read: Callable[[Any, Origin], Any]
    """Raises ValueError for a value that is not as expected. A string stands for a list of one."""
    merge: Callable[[Any, Any], Any] = replace
    separator: str = ""
    """Between the items of a list in a variable."""
    choices: tuple[str, ...] = ()
    most: int = 0
    """For a list or a table: how many items it may have."""


def _text(value: object) -> str:
    if not isinstance(value, str) or not value or "\0" in value:
        raise ValueError
    return value


def _texts(value: object) -> tuple[str, ...]:
    return tuple(map(_text, value if isinstance(value, list) else [value]))


def _switch(value: object, _: Origin) -> bool:
    if (word := str(value).strip().lower()) not in SWITCH_WORDS:
        raise ValueError
    return SWITCH_WORDS[word]


def _size(value: object, _: Origin) -> int:
    if not (match := SIZE.fullmatch(str(value).strip())):
        raise ValueError
    number, prefix, binary = match.groups()
    power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
    if not 0 < (size := int(float(number) * (1024 if binary else 1000) ** power)) < 1 << 63:
        raise ValueError
    return size


def _fraction(value: object, _: Origin) -> float:
    if not 0 < (number := float(str(value))) <= 1:
        raise ValueError
    return number


def _expand_home(path: str, origin: Origin) -> str:
    return origin.home + path[1:] if origin.home and path.partition("/")[0] == "~" else path


def _folder(value: object, origin: Origin) -> str:
    return os.path.join(origin.folder, _expand_home(_text(value), origin))


def _globs(value: object, origin: Origin) -> tuple[str, ...]:
    """Read a list of globs. In a file, a relative glob means the same from whichever folder the command runs in."""
    globs = tuple(_expand_home(glob, origin) for glob in _texts(value))
    if not origin.in_file:
        return globs
    return tuple(glob if glob.startswith(("/", "${")) else f"${{{WORKSPACE}}}/{glob}" for glob in globs)


def _names(value: object, _: Origin) -> tuple[str, ...]:
    names = tuple(name.strip() for name in _texts(value))
    if any("=" in name or not name for name in names):
        raise ValueError
    return names


def _roots(value: object, origin: Origin) -> tuple[tuple[str, str], ...]:
    pairs = value.items() if isinstance(value, dict) else [item.partition("=")[::2] for item in _texts(value)]
    if not all(ROOT_NAME.fullmatch(name) for name, _ in pairs):
        raise ValueError
    return tuple((name, _folder(folder, origin)) for name, folder in pairs)


def _rules(value: object, _: Origin) -> tuple[Mapping[str, object], ...]:
    if not isinstance(value, list):
        raise ValueError
    parse_rules(value)
    return tuple(value)


def _allowlist(value: object, origin: Origin) -> tuple[Mapping[str, object], ...]:
    if not isinstance(value, list):
        raise ValueError
    parse_allowlist(value)
    return tuple(row | {"paths": GLOBS.read(row["paths"], origin)} if "paths" in row else row for row in value)


def _urls(value: object, origin: Origin) -> tuple[str, ...]:
    """Read a list of remotes. A folder may stand for a URL, if it begins as only a path can."""
    texts = [text.strip() for text in _texts(value)]
    is_relative = re.compile(r"(\.\.?|~)(/|$)").match
    return tuple(os.path.normpath(_folder(text, origin)) if is_relative(text) else text for text in texts)


def _seconds(value: object, _: Origin) -> float:
    if not 0 < (number := float(str(value).strip().removesuffix("s"))) <= 3600:
        raise ValueError
    return number


def _headers(value: object, _: Origin) -> tuple[tuple[str, str], ...]:
    lines = [f"{name}: {_text(text)}" for name, text in value.items()] if isinstance(value, dict) else _texts(value)
    if not all(":" in line for line in lines):
        raise ValueError
    return tuple((name.strip(), text.strip()) for name, _, text in (line.partition(":") for line in lines))


def whole_number(least: int) -> ValueKind:
    def read(value: object, _: Origin) -> int:
        if not least <= (number := int(str(value))) < 1 << 63:
            raise ValueError
        return number

    return ValueKind(f"a whole number of at least {least}", read)


def choice(*choices: str) -> ValueKind:
    def read(value: object, _: Origin) -> str:
        if (word := _text(value).strip().lower()) not in choices:
            raise ValueError
        return word

    return ValueKind(f"one of {', '.join(choices)}", read, choices=choices)


SWITCH = ValueKind("true or false", _switch)
BYTES = ValueKind("a size such as 500MB, 5GB or 2GiB", _size)
FRACTION = ValueKind("a number above 0 and at most 1", _fraction)
FOLDER = ValueKind("the path of a folder", _folder)
GLOBS = ValueKind("a list of globs", _globs, extend, ":", most=limits.GLOBS)
NAMES = ValueKind("a list of variable names, without values", _names, extend, ",", most=limits.VARIABLE_NAMES)
ROOTS = ValueKind(
    "NAME=DIR, with a name of letters, digits and underscores and a folder that is not empty",
    _roots,
    lambda old, new: old + new,
    ":",
    most=limits.ROOTS,
)
FILE = ValueKind("the path of a file", _folder)
SECONDS = ValueKind("a number of seconds, above 0 and at most 3600", _seconds)
NAME = ValueKind("a name", lambda value, _: _text(value))
SECRET = ValueKind("a string", lambda value, _: _text(value))
HEADERS = ValueKind('a list of "Name: value"', _headers, extend, "\n", most=limits.HEADERS)
URLS = ValueKind("a list of URLs", _urls, separator=" ", most=limits.REMOTES)
RULES = ValueKind("an array of tables, each under the heading [[rule]]", _rules, extend, most=limits.TABLE_ROWS)
ALLOWLIST = ValueKind(
    "an array of tables, each under the heading [[allow]]", _allowlist, extend, most=limits.TABLE_ROWS
)
