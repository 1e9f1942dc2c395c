"""What a function's bytecode says, apart from where it stands, and which names outside itself it uses."""

import dis
from collections.abc import Iterator
from functools import lru_cache
from itertools import takewhile
from types import CodeType
from typing import NamedTuple

from xtrace.graph.node import fingerprint_of

_GLOBAL_LOADS = frozenset({"LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"})
_CELL_LOADS = frozenset({"LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"})
_ATTRIBUTE_LOADS = frozenset({"LOAD_ATTR", "LOAD_METHOD"})
_STORES = frozenset({"STORE_SUBSCR", "STORE_GLOBAL", "STORE_DEREF"})
_LONGEST_CHAIN = 16


class Use(NamedTuple):
    """A global or enclosed name, and the attributes that follow it, as in `config.flags.append`."""

    name: str
    enclosed: bool
    attributes: tuple[str, ...]
    assigned: bool
    """It begins the target of an assignment, as in `counts[key] += 1`."""


class Import(NamedTuple):
    """An import statement inside a function."""

    module: str
    names: tuple[str, ...]
    level: int


class CodeSummary(NamedTuple):
    """The fingerprint of some bytecode, and the names outside it that it uses."""

    fingerprint: str
    uses: tuple[Use, ...]
    imports: tuple[Import, ...]
    names: frozenset[str]
    """Of all its globals, attributes and imports."""


@lru_cache(maxsize=4096)
def summarise(code: CodeType) -> CodeSummary:
    """The summary of a code object, with the functions, classes and comprehensions inside it."""
    instructions = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    uses, imports, names = list(_uses(instructions)), list(_imports(instructions)), frozenset(code.co_names)
    for inner in (summarise(constant) for constant in code.co_consts if isinstance(constant, CodeType)):
        uses += inner.uses
        imports += inner.imports
        names |= inner.names
    outside = [use for use in uses if not use.enclosed or use.name in code.co_freevars]
    return CodeSummary(_fingerprint(code), tuple(dict.fromkeys(outside)), tuple(dict.fromkeys(imports)), names)


def _fingerprint(code: CodeType) -> str:
    signature = code.co_name, code.co_flags, code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars
    return fingerprint_of(repr((signature, names, code.co_code, code.co_exceptiontable, _constant(code.co_consts))))


def _constant(value: object) -> str:
    if isinstance(value, CodeType):
        return summarise(value).fingerprint
    if isinstance(value, tuple):
        return f"({','.join(map(_constant, value))})"
    if isinstance(value, frozenset):
        return f"{{{','.join(sorted(map(_constant, value)))}}}"
    return hex(value) if type(value) is int else repr(value)


def _uses(instructions: list[dis.Instruction]) -> Iterator[Use]:
    targets = {_start(step) for step in instructions if step.opname in _STORES} - {None}
    for index, step in enumerate(instructions):
        if step.opname in _GLOBAL_LOADS or step.opname in _CELL_LOADS:
            following = instructions[index + 1 : index + _LONGEST_CHAIN]
            attributes = tuple(load.argval for load in takewhile(lambda s: s.opname in _ATTRIBUTE_LOADS, following))
            yield Use(step.argval, step.opname in _CELL_LOADS, attributes, _start(step) in targets)


def _start(step: dis.Instruction) -> tuple[int | None, int] | None:
    place = step.positions
    return None if place is None or place.col_offset is None else (place.lineno, place.col_offset)


def _imports(instructions: list[dis.Instruction]) -> Iterator[Import]:
    for level, names, step in zip(instructions, instructions[1:], instructions[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield Import(step.argval, names.argval or (), level.argval)
