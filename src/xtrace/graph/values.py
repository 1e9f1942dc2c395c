"""Arguments and results as text: equal texts mean values that no task can tell apart.

The text is JSON, in which every array begins with a tag. Decoding imports nothing and calls no constructor.
"""

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import partial
from itertools import chain
from pathlib import PosixPath, PurePosixPath
from types import MemberDescriptorType, ModuleType
from typing import Any

from xtrace.graph.code.fingerprint import CodeFingerprints, class_name
from xtrace.graph.code.references import Unfollowable
from xtrace.graph.node import to_json
from xtrace.graph.output_file import OutputFile
from xtrace.model.errors import XtraceError
from xtrace.model.roots import Roots

DEPTH_LIMIT = 100

_SEQUENCES = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}
# Types that are written as one string: how to write one, and how to read it.
_WORDS: dict[type, tuple[Callable[[Any], str], Callable[[str], object]]] = {
    int: (hex, partial(int, base=16)),
    str: (lambda text: text.encode(errors="surrogatepass").hex(), lambda word: _text_from_hex(word)),
    bytes: (bytes.hex, bytes.fromhex),
    bytearray: (bytearray.hex, bytearray.fromhex),
    complex: (repr, complex),
    PosixPath: (str, PosixPath),
    PurePosixPath: (str, PurePosixPath),
}
_READERS = {kind.__name__: read for kind, (_, read) in _WORDS.items()}
_IMMUTABLE = frozenset({type(None), bool, float, OutputFile, *_WORDS}) - {bytearray}
# JSON would join it and a following low surrogate into one character.
_HIGH_SURROGATE = re.compile("[\ud800-\udbff]")


class NotPlain(Exception):
    """The message says what the value is."""


class Undecodable(Exception):
    """The text is malformed, or names a class that is unknown here or has changed."""


class Codec:
    """Encodes and decodes the arguments and results of tasks."""

    def __init__(self, code: CodeFingerprints, roots: Roots) -> None:
        self._code, self._roots = code, roots

    def encode(self, value: object) -> str:
        """The text for a value. Raises NotPlain."""
        return to_json(self._tree(value, DEPTH_LIMIT))

    def decode(self, text: str) -> Any:
        """The value for a text. Raises Undecodable."""
        try:
            return self._value(json.loads(text))
        except (ValueError, TypeError, LookupError, AttributeError, RecursionError, Unfollowable, XtraceError) as error:
            raise Undecodable(str(error)) from None

    def copier(self, text: str) -> Callable[[], Any]:
        """Gives the value each time, such that what one caller does to it reaches no other. Raises Undecodable."""
        value = self.decode(text)
        if is_immutable(value):
            return lambda: value
        if type(value) in (list, set, dict) and all(map(is_immutable, _members(value))):
            return partial(type(value).copy, value)
        return partial(self.decode, text)

    def _tree(self, value: Any, depth: int) -> object:
        kind = type(value)
        if kind is str and (value.isascii() or not _HIGH_SURROGATE.search(value)):
            return value
        if value is None or kind is bool or kind is float or (kind is int and value.bit_length() < 64):
            return value
        if kind in _WORDS:
            return [kind.__name__, _WORDS[kind][0](value)]
        if not depth:
            raise NotPlain(f"a value that holds itself, or is nested more than {DEPTH_LIMIT} deep")
        if kind is list or kind is tuple or kind is dict:
            return [kind.__name__, *self._trees(_members(value), depth)]
        if kind is set or kind is frozenset:
            return [kind.__name__, *sorted(self._trees(value, depth), key=to_json)]
        if kind is OutputFile:
            return ["output", value.path, value.digest]
        return self._object_tree(value, depth)

    def _trees(self, values: Iterable[object], depth: int) -> list[object]:
        return [self._tree(value, depth - 1) for value in values]

    def _object_tree(self, value: Any, depth: int) -> object:
        kind = type(value)
        state: Iterable[object]
        if isinstance(value, Enum) and value.name in kind.__members__:
            state = [value.name]
        elif _is_named_tuple(kind):
            state = value
        elif is_dataclass(kind) and kind.__new__ is object.__new__:
            state = _members(_attributes(value))
        else:
            raise NotPlain(f"a value of the type {class_name(kind).removeprefix('builtins.')}")
        try:
            # Whoever gets the value may call its methods without ever naming its class.
            return ["object", class_name(kind), self._code.of_class(kind), *self._trees(state, depth)]
        except Unfollowable as cause:
            raise NotPlain(f"a {kind.__qualname__}, whose class uses {cause}") from None

    def _value(self, tree: Any) -> object:
        if type(tree) is dict:
            raise ValueError("an object without a tag")
        if type(tree) is not list:
            return tree
        tag, *rest = tree
        if tag in _READERS:
            return _READERS[tag](*rest)
        members: list[Any] = list(map(self._value, rest))
        if tag == "dict":
            return dict(_pairs(members))
        if tag == "output":
            path, digest = map(str.__str__, members)
            self._roots.absolute(path)
            return OutputFile(path, digest, self._roots)
        if tag == "object":
            return _build(self._find_class(members[0], members[1]), members[2:])
        return _SEQUENCES[tag](members)

    def _find_class(self, name: str, fingerprint: str) -> type:
        for kind in chain(list(self._code.classes.get(name, ())), _loaded_classes(name)):
            if self._code.of_class(kind) == fingerprint:
                return kind
        raise LookupError(f"the class {name} is unknown or has changed")


def is_immutable(value: Any) -> bool:
    kind = type(value)
    if kind in _IMMUTABLE or isinstance(value, Enum):
        return True
    if isinstance(value, tuple | frozenset):
        return all(map(is_immutable, value))
    is_frozen = is_dataclass(kind) and value.__dataclass_params__.frozen
    return is_frozen and all(map(is_immutable, _attributes(value).values()))


def _members(collection: Iterable[object]) -> Iterable[object]:
    return chain.from_iterable(collection.items()) if isinstance(collection, dict) else collection


def _pairs(members: list[Any]) -> Iterator[tuple[Any, Any]]:
    return zip(members[::2], members[1::2], strict=True)


def _text_from_hex(word: str) -> str:
    return bytes.fromhex(word).decode(errors="surrogatepass")


def _is_named_tuple(kind: type) -> bool:
    return issubclass(kind, tuple) and hasattr(kind, "_fields")


def _attributes(instance: Any) -> dict[str, object]:
    """A dataclass instance's fields, and whatever else it was given, as by `__post_init__`."""
    declared = {
        field.name: getattr(instance, field.name) for field in fields(instance) if hasattr(instance, field.name)
    }
    return declared | getattr(instance, "__dict__", {})


def _build(kind: Any, state: list[Any]) -> object:
    if issubclass(kind, Enum):
        return kind.__members__[state[0]]
    if _is_named_tuple(kind):
        return tuple.__new__(kind, state)
    if not hasattr(kind, "__dataclass_fields__"):
        raise TypeError("no dataclass")
    instance = object.__new__(kind)
    for name, value in _pairs(state):
        if isinstance(slot := getattr(kind, name, None), MemberDescriptorType):
            slot.__set__(instance, value)
        else:
            vars(instance)[name] = value
    return instance


def _loaded_classes(name: str) -> Iterator[type]:
    """The imported classes of this name. It finds those that no task names, such as one that a library returns."""
    words = name.split(".")
    for length in range(1, len(words)):
        found: object = sys.modules.get(".".join(words[:length]))
        for word in words[length:]:
            found = vars(found).get(word) if isinstance(found, ModuleType | type) else None
        if isinstance(found, type) and (is_dataclass(found) or issubclass(found, Enum) or _is_named_tuple(found)):
            yield found
