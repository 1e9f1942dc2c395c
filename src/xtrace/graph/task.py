"""A function as a task: its modifiers, and the key of a call."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import update_wrapper
from types import MethodType
from typing import Any, Generic, ParamSpec, TypeAlias, TypeVar

from xtrace.graph.code.fingerprint import CodeBoundary
from xtrace.graph.node import TASK
from xtrace.graph.values import Codec, NotPlain, is_immutable
from xtrace.model.errors import XtraceError

LEVELS = ("local", "remote")

Arguments: TypeAlias = dict[str, Any]
"""By the names of the parameters."""

_P = ParamSpec("_P")
_R = TypeVar("_R")
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
_SHOWN_LENGTH = 60


@dataclass(frozen=True)
class Modifiers:
    """The keyword arguments of `@graph.task`."""

    eval_always: bool
    no_hash: bool
    anon: bool
    cache_on_disk_if: Callable[..., object] | None
    levels: frozenset[str]
    ignore: frozenset[str]

    def __post_init__(self) -> None:
        if unknown := self.levels.difference(LEVELS):
            raise XtraceError(f'levels takes "local", "remote", both or neither, and not {min(map(repr, unknown))}')
        if self.cache_on_disk_if is not None and not callable(self.cache_on_disk_if):
            raise XtraceError("cache_on_disk_if takes a function of the task's arguments")
        if self.anon and (self.no_hash or self.cache_on_disk_if or self.ignore):
            raise XtraceError(
                "an anon task has no key or stored value, so no_hash, cache_on_disk_if and ignore do not apply"
            )


def names(given: str | Iterable[str]) -> frozenset[str]:
    if not isinstance(given, Iterable):
        raise XtraceError(f"expected a name or a list of names, not {given!r}")
    return frozenset([given] if isinstance(given, str) else given)


class Task(CodeBoundary, Generic[_P, _R]):
    """A function that `@graph.task` has wrapped. Calls of it go to the open revision."""

    # In slots, since a decorator on top would copy a dictionary and so make its users depend on this task's code.
    __slots__ = (
        *("__dict__", "_call", "_positional", "_signature"),
        *("defaults", "function", "kept_at", "label", "modifiers", "name"),
    )

    def __init__(self, name: str, function: Callable[_P, _R], modifiers: Modifiers, call: Callable[..., Any]) -> None:
        update_wrapper(self, function, updated=())
        self.name, self.function, self.modifiers, self._call = name, function, modifiers, call
        self.kept_at = frozenset() if modifiers.eval_always else modifiers.levels
        self._signature = inspect.signature(function)
        parameters = self._signature.parameters
        if unknown := modifiers.ignore.difference(parameters):
            raise XtraceError(f"the task {name} has no parameter {min(map(repr, unknown))} to ignore")
        self._positional = tuple(parameters) if all(p.kind in _POSITIONAL for p in parameters.values()) else None
        # These decide which key a call has, so a caller depends on them.
        shape = [(p.name, p.kind.value, p.default is p.empty, p.name in modifiers.ignore) for p in parameters.values()]
        self.label = f"task {name} {shape} {modifiers.anon}"
        self.defaults = {
            p.name: p.default
            for p in parameters.values()
            if p.default is not p.empty and p.name not in modifiers.ignore
        }

    def __call__(self, *args: _P.args, **kwargs: _P.kwargs) -> _R:
        return self._call(self, args, kwargs)  # type: ignore[no-any-return]

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Bind the task as a method. It then takes the instance as an argument like any other."""
        return self if instance is None else MethodType(self, instance)

    def __repr__(self) -> str:
        return f"<task {self.name}>"

    def bind(self, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Arguments:
        if not kwargs and self._positional is not None and len(args) == len(self._positional):
            return dict(zip(self._positional, args, strict=True))
        try:
            return self._signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{self.name}(): {error}") from None

    def key(self, arguments: Arguments, codec: Codec) -> str:
        """The key of one call, which is the same however the arguments were spelled."""
        lines = [TASK + self.name]
        for name in self._signature.parameters:
            if name in arguments and name not in self.modifiers.ignore:
                lines += name, self._encode(name, arguments[name], codec)
            elif name in self.defaults:
                with suppress(NotPlain):
                    lines += name, codec.encode(self.defaults[name])
        return "\n".join(lines)

    def needs_caller(self, arguments: Arguments) -> bool:
        return not self.modifiers.ignore.isdisjoint(arguments)

    def own_copies(self, arguments: Arguments, codec: Codec) -> Arguments:
        """Copies of the mutable arguments. A change to a caller's own would be missing whenever the task is green."""
        ignore = self.modifiers.ignore
        return {
            name: value if name in ignore or is_immutable(value) else codec.decode(codec.encode(value))
            for name, value in arguments.items()
        }

    def apply(self, function: Callable[..., _R], arguments: Arguments) -> _R:
        """Call a function that has this task's parameters."""
        if self._positional is not None and len(arguments) == len(self._positional):
            return function(*[arguments[name] for name in self._positional])
        bound = inspect.BoundArguments(self._signature, arguments)
        bound.apply_defaults()
        return function(*bound.args, **bound.kwargs)

    def describe(self, arguments: Arguments) -> str:
        shown = [repr(value) for name, value in arguments.items() if name not in self.modifiers.ignore]
        cut = [text if len(text) <= _SHOWN_LENGTH else f"{text[:_SHOWN_LENGTH]}..." for text in shown]
        return f"{self.name}({', '.join(cut)})"

    def _encode(self, name: str, value: object, codec: Codec) -> str:
        try:
            return codec.encode(value)
        except NotPlain as cause:
            raise XtraceError(
                f"the task {self.name} was given {cause} in its argument {name!r}; pass plain data or dataclasses, "
                f"or leave it out of the key with ignore=[{name!r}]"
            ) from None


def task_name(key: str) -> str:
    return key[1:].partition("\n")[0]


def key_arguments(key: str, codec: Codec) -> Arguments:
    """The arguments that a task's key holds. Raises Undecodable."""
    lines = key.split("\n")
    return dict(zip(lines[1::2], map(codec.decode, lines[2::2]), strict=False))
