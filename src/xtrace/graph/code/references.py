"""From the names in a function to the objects that they stand for now."""

import builtins
import sys
from collections import deque
from collections.abc import Iterator
from importlib.util import find_spec
from types import CellType, FunctionType, ModuleType
from typing import Any

from xtrace.graph.code.bytecode import Import, Use, summarise
from xtrace.graph.code.libraries import PYTHON, library_version, module_version

UNBOUND = "\0unbound"
# A collection that is only added to, such as a log of what ran, tells the task nothing.
_COLLECTIONS = (list, dict, set, deque, bytearray)
_ADDITIONS = frozenset({"add", "append", "appendleft", "clear", "discard", "extend", "insert", "update"})
_REACH_ALL_GLOBALS = frozenset({"eval", "exec", "globals"})
# What Python adds to a module, or takes from its place.
_MODULE_BOOKKEEPING = frozenset(
    {"__annotate__", "__annotations__", "__builtins__", "__cached__", "__doc__", "__file__", "__loader__", "__name__"}
    | {"__package__", "__path__", "__spec__", "__warningregistry__"}
)
_ARGUMENT_PARSERS = ("parse_args", "parse_known_args", "parse_intermixed_args")
_LIBRARY_SETTINGS = (str, bytes, int, float, list, tuple)


class Unfollowable(Exception):
    """The code uses something whose state or effect cannot be seen. The message names it."""


class References:
    """Resolves the names in functions, and remembers each binding so that a change to it can be noticed."""

    def __init__(self) -> None:
        self.bindings: dict[tuple[int, str], tuple[dict[str, Any], str]] = {}
        """Each namespace and name that was looked up."""
        self.cells: dict[int, CellType] = {}

    def of(self, function: FunctionType) -> Iterator[object]:
        summary = summarise(function.__code__)
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        for use in summary.uses:
            start = self.content(cells[use.name]) if use.enclosed else self._look_up(function.__globals__, use.name)
            if start is not UNBOUND or use.enclosed:
                yield self._follow(start, use)
            elif use.name in _REACH_ALL_GLOBALS:
                yield self.members(function.__globals__)
            else:
                yield vars(builtins).get(use.name, UNBOUND)
        for statement in summary.imports:
            yield _imported(statement, function.__globals__)
        imports_sys = any(statement.module == "sys" for statement in summary.imports)
        if not summary.names.isdisjoint(_ARGUMENT_PARSERS) or (imports_sys and "argv" in summary.names):
            yield self._look_up(vars(sys), "argv")

    def members(self, namespace: dict[str, Any]) -> tuple[object, ...]:
        """The names and values of a module that is used as a whole."""
        names = sorted(namespace.keys() - _MODULE_BOOKKEEPING)
        return tuple((name, self._look_up(namespace, name)) for name in names)

    def content(self, cell: CellType) -> object:
        self.cells[id(cell)] = cell
        try:
            return cell.cell_contents
        except ValueError:
            return UNBOUND

    def _look_up(self, namespace: dict[str, Any], name: str) -> object:
        self.bindings[id(namespace), name] = namespace, name
        return namespace.get(name, UNBOUND)

    def _follow(self, value: object, use: Use) -> object:
        """The object that a use stands for. Of a module, only the member that is named counts."""
        attributes = list(use.attributes)
        while attributes and isinstance(value, ModuleType):
            if module_version(value.__name__):
                return value, _library_setting(value, attributes[0])
            if attributes[0] not in vars(value):
                return value
            value = self._look_up(vars(value), attributes.pop(0))
        if attributes[:1] == ["__wrapped__"]:
            return getattr(value, "__wrapped__", value)
        if attributes:
            return None if is_addition(value, attributes[0]) else value
        return None if use.assigned and isinstance(value, (*_COLLECTIONS, int, float)) else value


def is_addition(collection: object, method: str) -> bool:
    return method in _ADDITIONS and isinstance(collection, _COLLECTIONS) and _is_standard(type(collection))


def _is_standard(kind: type) -> bool:
    return module_version(kind.__module__) == PYTHON


def _library_setting(module: ModuleType, name: str) -> object:
    """The value of a library's member that no version stands for, such as `sys.argv`. None for any other member."""
    if (module.__name__, name) in {("sys", "stdin"), ("sys", "modules"), ("xtrace", "trace")}:
        raise Unfollowable(f"{module.__name__}.{name}")
    value = vars(module).get(name)
    return value if type(value) in _LIBRARY_SETTINGS else None


def _imported(statement: Import, namespace: dict[str, Any]) -> object:
    """What an import inside a function will give. The user's own modules are imported now, to be looked into."""
    try:
        if not statement.level and (version := _library_version(statement.module.partition(".")[0])):
            return version
        module = __import__(statement.module, namespace, None, statement.names, statement.level)
    except Exception as error:  # The function will meet it too, if it gets there.
        return type(error).__name__
    return tuple(getattr(module, name, UNBOUND) for name in statement.names) or module


def _library_version(package: str) -> str | None:
    if package in sys.modules:
        return module_version(package)
    if not (spec := find_spec(package)):
        return None
    if spec.origin in ("built-in", "frozen"):
        return PYTHON
    return library_version(spec.origin or next(iter(spec.submodule_search_locations or ()), ""))
