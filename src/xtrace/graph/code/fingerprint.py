"""The fingerprint of a function or class together with all that it uses: helpers, constants, closures and modules.

It is a walk over live objects, in which each gives a label and the objects that it is made of.
"""

import copyreg
import gc
import io
import os
import posix
import re
import sys
from collections import deque
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import chain, islice
from operator import is_
from runpy import run_module
from types import (
    BuiltinFunctionType,
    ClassMethodDescriptorType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MethodType,
    ModuleType,
)
from typing import Any, TypeAlias

from blake3 import blake3

from xtrace.graph.code.bytecode import summarise
from xtrace.graph.code.libraries import PYTHON, library_version, module_version
from xtrace.graph.code.references import References, Unfollowable, is_addition
from xtrace.graph.node import fingerprint_of

_Parts: TypeAlias = tuple[str, Iterable[object]]

_ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes, type(...), type(NotImplemented)})
_OBJECT_LIMIT = 5_000_000
# Their state is about when and where things are done, and not about what comes out.
_INERT_PACKAGES = frozenset({"_thread", "_weakrefset", "concurrent", "logging", "threading"})
_INERT_TYPES = frozenset({"_abc._abc_data", "weakref.WeakKeyDictionary", "os._Environ"})
_NOT_INERT = frozenset(
    {"_thread._local", "concurrent.futures._base.Future", "concurrent.futures.process.ProcessPoolExecutor"}
)
# What Python adds to a class as it is used, or takes from its place in the file.
_CLASS_BOOKKEEPING = frozenset({"__annotations__", "__firstlineno__", "__slotnames__", "_value2member_map_"})
# Imported under another name, these bypass the wrappers in observe/hooks.py.
_UNWATCHED = (posix.stat, posix.lstat, posix.access, posix.readlink, posix.getcwd, __import__, input)
_MODULE_LOOKUPS = (import_module, find_spec, run_module)
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")
_SNAPSHOT_LIMIT = 256
_MEMO = type(cache(len))


class CodeBoundary:
    """A task or graph, at which the walk stops: code that uses it depends only on its label and defaults."""

    __slots__ = ()
    label: str
    defaults: Mapping[str, object] = MappingProxyType({})


class CodeFingerprints:
    """Computes and remembers fingerprints of code. They hold while the program's constants stay as they are."""

    def __init__(self) -> None:
        self.classes: dict[str, dict[type, None]] = {}
        """The classes that were reached, by name."""
        self._references = References()
        self._mutable: dict[int, object] = {}
        self._flat: dict[int, tuple[object, str]] = {}
        self._of_class: dict[type, str] = {}
        self._memos: set[Any] = set()
        self._snapshot: list[object] = []

    def of(self, start: object, within: frozenset[int] = frozenset()) -> str:
        """The fingerprint of all that can be reached from an object.

        Raises Unfollowable. `within` are the sets that are being put in order.
        """
        hasher, pending = blake3(PYTHON.encode()), deque([start])
        numbers: dict[int, tuple[int, object]] = {}
        for _ in range(_OBJECT_LIMIT):
            if not pending:
                return hasher.hexdigest(16)
            value, waiting = pending.popleft(), len(pending)
            if id(value) in numbers:
                label = f"#{numbers[id(value)][0]}"
            elif not (label := _leaf(value)):
                # Whether equal immutable values are one object is up to the interpreter.
                if type(value) not in (tuple, frozenset):
                    numbers[id(value)] = len(numbers), value
                label, parts = self._parts(value, within)
                pending.extend(parts)
            hasher.update(f"{len(label)} {label} {len(pending) - waiting};".encode(errors="surrogatepass"))
        raise Unfollowable(f"more than {_OBJECT_LIMIT:,} objects")

    def of_class(self, kind: type) -> str:
        if kind not in self._of_class:
            self._of_class[kind] = self.of(kind)
        return self._of_class[kind]

    def clear_memos(self) -> None:
        """Empty the `functools.cache` helpers, whose answers would hide what they read for another task."""
        for memo in self._memos:
            memo.cache_clear()

    def accept_changes(self) -> None:
        self._snapshot = self._shallow_snapshot()

    def have_changed(self) -> bool:
        """Was a name bound anew, or a collection changed, since `accept_changes`? It is quick and not thorough."""
        now = self._shallow_snapshot()
        return len(now) != len(self._snapshot) or not all(map(is_, now, self._snapshot))

    def _shallow_snapshot(self) -> list[object]:
        bindings = islice(self._references.bindings.values(), _SNAPSHOT_LIMIT)
        holders = islice(chain(self._references.cells.values(), self._mutable.values()), _SNAPSHOT_LIMIT)
        return [namespace.get(name) for namespace, name in bindings] + gc.get_referents(*holders)

    def _parts(self, value: Any, within: frozenset[int]) -> _Parts:
        kind = type(value)
        if kind in (list, tuple, dict, set, frozenset, MappingProxyType):
            return self._collection(value, within)
        if kind in (FunctionType, BuiltinFunctionType) and value in (*_UNWATCHED, *_MODULE_LOOKUPS):
            raise Unfollowable(f"{value.__name__} under a name of its own")
        if kind is FunctionType:
            return self._function(value)
        if issubclass(kind, CodeBoundary):
            return value.label, (value.defaults,)
        if issubclass(kind, type):
            return self._class(value)
        if issubclass(kind, ModuleType):
            return self._module(value)
        if kind is _MEMO and not module_version(value.__module__):
            self._memos.add(value)
        return _wrapper(value) or _instance(value)

    def _collection(self, value: Any, within: frozenset[int]) -> _Parts:
        if id(value) in self._flat:
            return self._flat[id(value)][1], ()
        if id(value) in within:
            return "the set itself", ()
        name, is_set = type(value).__name__, isinstance(value, set | frozenset)
        if isinstance(value, list | dict | set) and len(value) <= _SNAPSHOT_LIMIT:
            self._mutable[id(value)] = value
        members = list(chain.from_iterable(value.items()) if isinstance(value, dict | MappingProxyType) else value)
        labels = list(map(_leaf, members))
        if is_set:
            labels = sorted(label or self.of(m, within | {id(value)}) for label, m in zip(labels, members, strict=True))
        elif not all(labels):
            return name, members
        label = f"{name} {fingerprint_of(repr(labels))}"
        if not within:
            self._flat[id(value)] = value, label
        return label, ()

    def _function(self, function: FunctionType) -> _Parts:
        code = function.__code__
        if version := library_version(code.co_filename):
            # A decorator's wrapper holds the user's function in its closure.
            label = f"{function.__globals__.get('__name__')}.{code.co_qualname} {version}"
            return label, map(self._references.content, function.__closure__ or ())
        own = function.__name__, function.__defaults__, function.__kwdefaults__, vars(function) or None
        summary = summarise(code)
        if lookups := summary.names.intersection(lookup.__name__ for lookup in _MODULE_LOOKUPS):
            raise Unfollowable(min(lookups))
        return f"{summary.fingerprint} {_annotations(function)}", (*own, *self._references.of(function))

    def _module(self, module: ModuleType) -> _Parts:
        if version := module_version(module.__name__):
            return f"module {module.__name__} {version}", ()
        _refuse_native(module.__name__)
        return f"module {module.__name__}", self._references.members(vars(module))

    def _class(self, kind: type) -> _Parts:
        name = class_name(kind)
        self.classes.setdefault(name, {})[kind] = None
        if version := module_version(kind.__module__):
            return f"class {name} {version}", ()
        _refuse_native(kind.__module__)
        # A dataclass's made-up docstring shows its defaults, with their addresses.
        left_out = _CLASS_BOOKKEEPING | ({"__doc__"} if "__dataclass_fields__" in vars(kind) else set())
        members = [item for item in vars(kind).items() if item[0] not in left_out]
        return f"class {name}", (type(kind), kind.__bases__, vars(kind).get("__annotations__") or None, *members)


def class_name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _annotations(function: FunctionType) -> str:
    """A function's annotations as text, since code that names a class there rarely depends on what the class does."""
    try:
        return _ADDRESS.sub("", repr(function.__annotations__))
    except Exception:  # From Python 3.14 on, they are evaluated now.
        return ""


def _refuse_native(module: str) -> None:
    if str(getattr(sys.modules.get(module), "__file__", "")).endswith(".so"):
        raise Unfollowable(f"the native module {module}")


def _leaf(value: Any) -> str:
    """The label of a value that is made of no others. Empty for any other value."""
    kind = type(value)
    if kind in _ATOMS:
        return hex(value) if kind is int else repr(value)
    if kind is CodeType:
        return summarise(value).fingerprint
    return str(value.label) if issubclass(kind, CodeBoundary) and not value.defaults else ""


def _wrapper(value: object) -> _Parts | None:
    if isinstance(value, MethodType):
        return "method", (value.__func__, value.__self__)
    if isinstance(value, staticmethod | classmethod):
        return type(value).__name__, (value.__func__,)
    if isinstance(value, property):
        return "property", (type(value), value.fget, value.fset, value.fdel)
    if isinstance(value, BuiltinFunctionType):
        return value.__qualname__, () if is_addition(value.__self__, value.__name__) else (value.__self__,)
    return (value.__qualname__, ()) if isinstance(value, GetSetDescriptorType | ClassMethodDescriptorType) else None


def _instance(value: Any) -> _Parts:
    """The label and parts of an instance, which are what it would be copied from. Nothing is ever built from them."""
    kind = type(value)
    if _is_inert(value):
        return "inert", ()
    if isinstance(value, os.PathLike) and kind.__module__.startswith("pathlib"):
        return "path", (kind, os.fspath(value))
    if isinstance(value, set | frozenset):
        return "set", (kind, frozenset(value), getattr(value, "__dict__", None))
    try:
        recipe = copyreg.dispatch_table[kind](value) if kind in copyreg.dispatch_table else value.__reduce_ex__(4)
    except Exception:
        raise Unfollowable(f"an object of the type {class_name(kind)}") from None
    if isinstance(recipe, str):
        return recipe, (kind, getattr(value, "__wrapped__", None))
    members = [tuple(part or ()) for part in recipe[3:5]]
    return "object", (kind, *recipe[:3], *members, getattr(value, "__dict__", None))


def _is_inert(value: object) -> bool:
    kind = type(value)
    if isinstance(value, io.IOBase):
        return value.closed or not value.readable()
    if class_name(kind) in _NOT_INERT:
        return False
    is_standard = module_version(kind.__module__) == PYTHON
    return is_standard and (kind.__module__.partition(".")[0] in _INERT_PACKAGES or class_name(kind) in _INERT_TYPES)
