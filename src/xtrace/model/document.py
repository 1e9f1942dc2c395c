"""Reading and validating JSON, which may have passed through an editor or come from a remote.

A value is valid if it fits a type annotation. `field` checks one value and names the fault; `checked` a whole record.
"""

import json
import operator
import os
import re
from collections.abc import Callable, Mapping
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

from xtrace.model import limits
from xtrace.model.errors import XtraceError

T = TypeVar("T")
_Test = Callable[[Any], bool]

_OPENING = re.compile(rb'\{\s*"format": "(xtrace-[a-z-]{1,40})"')
_TYPE_NAMES = {str: "a string", int: "a whole number", bool: "true or false", list: "a list", dict: "an object"}


class VersionError(XtraceError):
    """The file is of the right format, and of a version that this xtrace does not read."""


def parse_json(data: bytes | str) -> object:
    """Parse JSON within the limits. Bytes may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    if len(data) > limits.JSON_VALUES and _count_values(data) > limits.JSON_VALUES:
        raise XtraceError(f"it is over the limit of {limits.JSON_VALUES:,} JSON values")
    try:
        return json.loads(data)
    except MemoryError:
        raise XtraceError("there is not enough memory to read it") from None
    except UnicodeDecodeError as error:
        raise XtraceError(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8") from None
    except RecursionError:
        raise XtraceError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise XtraceError(f"not valid JSON: {error if data.strip() else 'it is empty'}") from None


def _count_values(data: bytes | str) -> int:
    """An upper bound on the number of JSON values. It does not parse, so a comma or bracket in a string counts too."""
    return sum(map(data.count, ",[{")) if isinstance(data, str) else sum(map(data.count, b",[{"))


def refuse_other_format(head: bytes, name: str) -> None:
    """Raise XtraceError if a file begins as another of our formats.

    Parsing would hide the mix-up, since a trace is no JSON as a whole, and no other file is JSON line by line.
    """
    if (found := _OPENING.match(head)) and (other := found[1].decode()) != name:
        raise XtraceError(f"it is an {other} file, where an {name} file is needed")


def check_format(document: object, name: str, version: int) -> None:
    if not isinstance(document, dict) or document.get("format") != name:
        raise XtraceError(f'not an {name} file: it lacks "format": "{name}"')
    if (found := field(document, "version", int)) != version:
        raise VersionError(f"this is version {found} of {name}, and this xtrace reads version {version}")


def field(record: object, name: str, expected: type[T]) -> T:
    value = optional_field(record, name, expected)
    if value is None:
        raise XtraceError(f'"{name}" is missing')
    return value


def optional_field(record: object, name: str, expected: type[T]) -> T | None:
    if not isinstance(record, dict):
        raise XtraceError(f'expected an object with "{name}", and found {repr(record)[:40]}')
    value: T | None = record.get(name)
    hint: type = expected
    if value is not None and (not _test(hint)(value) or (isinstance(value, str) and "\0" in value)):
        raise XtraceError(f'"{name}" {_fault(value, expected)}')
    return value


def list_field(record: object, name: str) -> list[Any]:
    return optional_field(record, name, list) or []


def texts_field(record: object, name: str) -> list[str]:
    texts = list_field(record, name)
    if not all(isinstance(text, str) for text in texts):
        raise XtraceError(f'"{name}" must be a list of strings')
    field({name: "".join(texts)}, name, str)
    return texts


def _fault(value: object, expected: type) -> str:
    if type(value) is not expected:
        return f"must be {_TYPE_NAMES[expected]}, not {repr(value)[:40]}"
    return "does not fit in 64 bits" if expected is int else "holds a character that no file name can"


def checked(record: T) -> T:
    """Return a named tuple or dataclass if every field, at any depth, is as annotated. Raises ValueError if not."""
    kind: type = type(record)
    if not _test(kind)(record):
        raise ValueError(f"a malformed {kind.__name__}")
    return record


def is_text(value: object) -> bool:
    """Is this a string that can be turned back into bytes? JSON's escapes can spell others."""
    try:
        return isinstance(value, str) and (value.isascii() or bool(os.fsencode(value)))
    except UnicodeEncodeError:
        return False


def is_word(text: str) -> bool:
    """Is the text safe to write anywhere without escaping?"""
    return text.isascii() and text.replace("-", "").isalnum()


def _is_whole_number(value: object) -> bool:
    return type(value) is int and -(1 << 63) <= value < 1 << 63


_PLAIN: dict[object, _Test] = {str: is_text, int: _is_whole_number, object: lambda _: True}


@cache
def _test(hint: Any) -> _Test:
    if hint in _PLAIN:
        return _PLAIN[hint]
    origin, inner = get_origin(hint), [_test(each) for each in get_args(hint) if each is not ...]
    if origin in (Union, UnionType):
        return lambda value: any(test(value) for test in inner)
    if origin in (Mapping, dict):
        keys, values = inner
        return lambda value: isinstance(value, dict) and all(map(keys, value)) and all(map(values, value.values()))
    if origin is tuple and ... not in get_args(hint):
        return lambda value: _is_list(value) and len(value) == len(inner) and all(map(operator.call, inner, value))
    if origin:
        return lambda value: _is_list(value) and all(map(inner[0], value))
    fields = {name: _test(each) for name, each in get_type_hints(hint).items()}
    if not fields:
        return lambda value: isinstance(value, hint)
    return lambda value: isinstance(value, hint) and all(test(getattr(value, name)) for name, test in fields.items())


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple)
