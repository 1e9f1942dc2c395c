"""Checking what came from JSON against the annotations of the class that holds it."""

import os
from collections.abc import Callable, Mapping
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

T = TypeVar("T")
_Test = Callable[[Any], bool]


def checked(record: T) -> T:
    """For a named tuple or a dataclass. Raises ValueError unless every field, at any depth, is as annotated."""
    kind: type = type(record)
    if not _test(kind)(record):
        raise ValueError(f"a malformed {kind.__name__}")
    return record


def is_text(value: object) -> bool:
    """It can be turned back into bytes, unlike some of what JSON's escapes can say."""
    try:
        return isinstance(value, str) and (value.isascii() or bool(os.fsencode(value)))
    except UnicodeEncodeError:
        return False


def is_word(text: str) -> bool:
    """It needs no escape, wherever it is written."""
    return text.isascii() and text.replace("-", "").isalnum()


def is_whole_number(value: object) -> bool:
    return type(value) is int and -(1 << 63) <= value < 1 << 63


_PLAIN: dict[object, _Test] = {str: is_text, int: is_whole_number, object: lambda _: True}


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
        return lambda value: _is_list(value) and len(value) == len(inner) and all(map(_passes, inner, value))
    if origin:
        return lambda value: _is_list(value) and all(map(inner[0], value))
    fields = {name: _test(each) for name, each in get_type_hints(hint).items()}
    return lambda value: isinstance(value, hint) and all(test(getattr(value, name)) for name, test in fields.items())


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple)


def _passes(test: _Test, value: object) -> bool:
    return test(value)
