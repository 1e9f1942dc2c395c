"""Reading versioned JSON that may have passed through an editor or another program."""

import json
import re
from typing import Any, TypeVar

from xtrace.model.errors import XtraceError
from xtrace.model.shape import is_text, is_whole_number

T = TypeVar("T")

_OPENING = re.compile(rb'\{\s*"format": "(xtrace-[a-z-]{1,40})"')
_TYPE_NAMES = {str: "a string", int: "a whole number", bool: "true or false", list: "a list", dict: "an object"}


class VersionError(XtraceError):
    """The file is of the right format, and of a version that this xtrace does not read."""


def parse_json(data: bytes | str) -> object:
    """Bytes may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    try:
        return json.loads(data)
    except UnicodeDecodeError as error:
        raise XtraceError(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8") from None
    except RecursionError:
        raise XtraceError("the JSON is nested too deeply") from None
    except ValueError as error:
        raise XtraceError(f"not valid JSON: {error if data.strip() else 'it is empty'}") from None


def refuse_other_format(head: bytes, name: str) -> None:
    """A trace is no JSON as a whole, and no other file is line by line, so parsing would hide the mix-up."""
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
    value = record.get(name)
    if value is not None and type(value) is not expected:
        raise XtraceError(f'"{name}" must be {_TYPE_NAMES[expected]}, not {repr(value)[:40]}')
    if expected is str and value is not None:
        _check_text(name, str(value))
    if expected is int and value is not None and not is_whole_number(value):
        raise XtraceError(f'"{name}" does not fit in 64 bits')
    return value


def list_field(record: object, name: str) -> list[Any]:
    return optional_field(record, name, list) or []


def texts_field(record: object, name: str) -> list[str]:
    texts = list_field(record, name)
    if not all(isinstance(text, str) for text in texts):
        raise XtraceError(f'"{name}" must be a list of strings')
    _check_text(name, "".join(texts))
    return texts


def _check_text(name: str, text: str) -> None:
    if "\0" in text or not is_text(text):
        raise XtraceError(f'"{name}" holds a character that no file name can')
