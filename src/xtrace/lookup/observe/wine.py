"""What the entries under /proc/wine pin. model/wine_paths.py says what each one stands for."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.wine_registry import RegistryReader
from xtrace.model.context import Context
from xtrace.model.reasons import Reason
from xtrace.model.wine_paths import (
    EXISTENCE,
    OTHER_CASE,
    REGISTRY,
    SUBKEYS,
    VALUES,
    RegistryQuery,
    fold_case,
    other_case_subject,
    parse_query,
)
from xtrace.trace.wine.protocol import Unaccountable
from xtrace.trace.wine.server import connect, socket_of

NO_SERVER = "ECONNREFUSED"
_NO_FILE = "0  "
"""In place of the mode and stamp that begin other pins."""


def wine_pins(
    entries: Sequence[str],
    context: Context,
    names_in: Callable[[str], Iterable[str]],
    started_ns: int | None = None,
) -> dict[str, str]:
    """The pin of each of Wine's entries.

    `names_in` lists a folder. With `started_ns` the pins are for a run, and NotStorable is raised where in doubt.
    """
    pins = _other_case_pins([entry for entry in entries if entry.startswith(OTHER_CASE)], context, names_in)
    by_prefix: defaultdict[str, dict[str, RegistryQuery]] = defaultdict(dict)
    for entry in entries:
        if entry not in pins:
            query = parse_query(entry)
            by_prefix[query.prefix][entry] = query
    for prefix, queries in by_prefix.items():
        try:
            pins.update(zip(queries, _registry(prefix, list(queries.values()), context, started_ns), strict=True))
        except Unaccountable as error:
            if started_ns is not None:
                raise NotStorable(Reason.WINE, str(error)) from None
            pins.update(dict.fromkeys(queries, NO_SERVER))
    return pins


def other_cases(pins: Mapping[str, str], context: Context) -> Iterator[str]:
    """The absolute paths that these pins name as being there in another letter case."""
    for entry, pin in pins.items():
        if entry.startswith(OTHER_CASE) and (names := pin.removeprefix(_NO_FILE)):
            folder = os.path.dirname(context.roots.absolute(other_case_subject(entry)))
            yield from (os.path.join(folder, name) for name in names.split("/"))


def describe_change(entry: str, pin: str) -> str:
    """How one of Wine's entries has changed, for `xtrace explain`. Empty if the entry is none of Wine's."""
    if entry.startswith(OTHER_CASE):
        names = pin.removeprefix(_NO_FILE).replace("/", " and ")
        state = f"now exists as {names}" if names else "no longer exists in another letter case"
        return f"{other_case_subject(entry)} {state}"
    if not entry.startswith(REGISTRY):
        return ""
    if pin == NO_SERVER:
        return "no wineserver answers about the registry"
    query = parse_query(entry)
    value = f"the value '{query.value_name}' of " if query.part not in (EXISTENCE, SUBKEYS, VALUES) else ""
    return f"{value}the registry key {query.key} changed"


def _other_case_pins(entries: list[str], context: Context, names_in: Callable[[str], Iterable[str]]) -> dict[str, str]:
    """For each name, the members that match it in another letter case. Wine takes the first, so their order counts."""
    folders: dict[str, defaultdict[str, list[str]]] = {}
    pins = {}
    for entry in entries:
        folder, name = os.path.split(context.roots.absolute(other_case_subject(entry)))
        if folder not in folders:
            folders[folder] = defaultdict(list)
            for member in names_in(folder):
                folders[folder][fold_case(member)].append(member)
        others = [member for member in folders[folder].get(fold_case(name), ()) if member != name]
        pins[entry] = _NO_FILE + "/".join(others)
    return pins


def _registry(prefix: str, queries: list[RegistryQuery], context: Context, started_ns: int | None) -> list[str]:
    path = socket_of(context.roots.absolute(prefix), context.action.env.get("TMPDIR", "/tmp"))
    with connect(path) as connection:
        reader = RegistryReader(connection)
        pins = reader.pins(queries)
        if started_ns is not None and (key := reader.changed_since((query.key for query in queries), started_ns)):
            raise NotStorable(Reason.INPUT_CHANGED, f"the registry key {key} changed while the command ran, or since")
    return [_NO_FILE + pin for pin in pins]
