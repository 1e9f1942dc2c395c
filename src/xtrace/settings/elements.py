"""Elements: the named parts of a project, as in `[element.NAME]` of xtrace.toml."""

import os
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from xtrace.model import limits
from xtrace.model.errors import XtraceError
from xtrace.settings import kinds
from xtrace.settings.suggest import suggestion

_KEYS = ("sources", "artifacts", "depends")


class Element(NamedTuple):
    """A named part of a project, for priming."""

    name: str
    sources: tuple[str, ...] = ()
    """Absolute folders, as are the artifacts."""
    artifacts: tuple[str, ...] = ()
    depends: tuple[str, ...] = ()


def _elements(value: object, origin: kinds.Origin) -> tuple[Element, ...]:
    """Read the `element` setting. Each element comes after those that it depends on."""
    if not isinstance(value, dict) or not all(name and isinstance(table, dict) for name, table in value.items()):
        raise ValueError
    elements = {name: _element(name, table, origin) for name, table in value.items()}
    for name, needed in ((element.name, needed) for element in elements.values() for needed in element.depends):
        if needed not in elements:
            raise XtraceError(f"{name!r} depends on {needed!r}, which is no element{suggestion(needed, elements)}")
    try:
        order = TopologicalSorter({name: element.depends for name, element in elements.items()}).static_order()
        return tuple(elements[name] for name in order)
    except CycleError as error:
        raise XtraceError(f"these depend on each other: {' -> '.join(map(repr, error.args[1][::-1]))}") from None


def _element(name: str, table: dict[str, object], origin: kinds.Origin) -> Element:
    def texts(key: str) -> tuple[str, ...]:
        given = table.get(key, [])
        try:
            return tuple(kinds.NAME.read(item, origin) for item in (given if isinstance(given, list) else [given]))
        except ValueError:
            raise XtraceError(f"{key} of {name!r} must be a string or a list of strings, none empty") from None

    def folders(key: str) -> tuple[str, ...]:
        return tuple(os.path.normpath(kinds.FOLDER.read(text, origin)) for text in texts(key))

    if unknown := next((key for key in table if key not in _KEYS), None):
        raise XtraceError(f"{name!r} has the unknown key {unknown!r:.80}{suggestion(unknown, _KEYS)}")
    return Element(name, folders("sources"), folders("artifacts"), texts("depends"))


ELEMENTS = kinds.ValueKind("tables, each under a heading such as [element.NAME]", _elements, most=limits.TABLE_ROWS)
