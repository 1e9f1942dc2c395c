"""The units that a change can reach: those that the red-green engine cannot mark green when nothing may be rerun."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xtrace.build.analysis.changes import Entries, WorkspaceChange
from xtrace.build.analysis.current import CurrentUnits
from xtrace.build.analysis.units import Unit
from xtrace.graph.marking import Edge, Marker
from xtrace.model.pathset import Kind

# A unit is three nodes, so that one that encloses others does not tie them all together.
_WHOLE = "W"
_STEERING = "S"
"""What it reads decides how the units inside it are run, as a Makefile does."""
_PREPARING = "P"
"""What it writes for the units inside it."""
_CHANGED: Edge = ("", "", 0)


class _Node(NamedTuple):
    edges: Sequence[Edge]
    fingerprint: str = ""


def affected(current: CurrentUnits, change: WorkspaceChange) -> list[Unit]:
    """The affected units, oldest first. One that only encloses others counts only if its own inputs change."""
    red: set[str] = set()
    while True:
        marker = _UnitMarker(current, change, red)
        reached = [unit for unit in current.units if not marker.try_mark_green(marker.key(_WHOLE, unit))]
        if not (mistaken := marker.assumed - marker.fingerprints.keys()):
            return [u for u in reached if current.outputs[u] or not u.children or marker.is_touched(u)]
        red |= mistaken


class _UnitMarker(Marker[_Node]):
    def __init__(self, current: CurrentUnits, change: WorkspaceChange, red: set[str]) -> None:
        super().__init__()
        self.assumed: set[str] = set()
        """Taken for green where runs form a cycle, since a cycle alone changes nothing."""
        self._current, self._change, self._red = current, change, red
        self._units: dict[str, Unit] = {}
        self._walking: set[str] = set()

    def key(self, part: str, unit: Unit) -> str:
        self._units[key := f"{part}{id(unit)}"] = unit
        return key

    def earlier(self, key: str) -> Iterator[_Node]:
        if key not in self._red:
            edges = {_WHOLE: self._whole, _STEERING: self._steering, _PREPARING: self._preparing}[key[0]]
            self._walking.add(key)
            yield _Node(list(dict.fromkeys(edges(self._units[key]))))
            self._walking.remove(key)

    def check_input(self, edge: Edge) -> bool | None:
        if edge == _CHANGED:
            return False
        if edge[0] in self._walking:
            self.assumed.add(edge[0])
            return True
        return None

    def force(self, edge: Edge) -> None:
        """Nothing is rerun, so what is not green stays red."""

    def is_touched(self, unit: Unit) -> bool:
        return self._change.touches(unit, self._own_entries(unit))

    def _whole(self, unit: Unit) -> Iterator[Edge]:
        if self._change.spoils_outputs(unit):
            yield _CHANGED
        yield from self._using(unit, self._own_entries(unit))
        yield from self._steered(unit)
        # The unit may have read what the units inside it printed.
        yield from (self._edge(_WHOLE, self._current.latest(child)) for child in unit.children)

    def _steering(self, unit: Unit) -> Iterator[Edge]:
        # What recipes write for their dispatcher, such as depfiles, says only when they are to run.
        read = [(path, kind) for path, kind in unit.entries if kind == Kind.READ and not self._is_by_a_recipe(path)]
        yield from self._using(unit, read, from_inside=False)
        yield from self._steered(unit)

    def _preparing(self, unit: Unit) -> Iterator[Edge]:
        if self._change.spoils_outputs(unit):
            yield _CHANGED
        yield from self._using(unit, [*self._own_entries(unit), *unit.shared], from_inside=False)

    def _steered(self, unit: Unit) -> Iterator[Edge]:
        if unit.parent:
            yield self._edge(_STEERING, self._current.latest(unit.parent))

    def _using(self, unit: Unit, entries: Entries, *, from_inside: bool = True) -> Iterator[Edge]:
        if self._change.touches(unit, entries):
            yield _CHANGED
        for path in sorted({path for path, kind in entries if kind != Kind.MISS} & self._current.writers.keys()):
            for writer in self._current.writers[path]:
                is_earlier = path not in unit.written or writer.started_ns < unit.started_ns
                if is_earlier and (from_inside or unit not in writer.ancestors()):
                    yield from self._written_by(writer, unit)

    def _written_by(self, writer: Unit, reader: Unit) -> Iterator[Edge]:
        if writer not in reader.ancestors():
            yield self._edge(_WHOLE, writer)
            return
        yield self._edge(_PREPARING, writer)
        # As in `generate > file`: a unit that writes no file is run for what it prints.
        printers = (child for child in writer.children if not child.written and child.started_ns < reader.started_ns)
        yield from (self._edge(_WHOLE, child) for child in printers if child not in reader.ancestors())

    def _own_entries(self, unit: Unit) -> Entries:
        """A unit's inputs, without its own outputs or what a dispatcher probes only to see which recipes must run."""
        if not unit.dispatches:
            return [(path, kind) for path, kind in unit.entries if kind == Kind.READ or path not in unit.written]
        return [(path, kind) for path, kind in unit.entries if kind != Kind.PROBE and not self._is_by_a_recipe(path)]

    def _is_by_a_recipe(self, path: str) -> bool:
        writers = self._current.writers.get(path, ())
        return any(unit.dispatches for writer in writers for unit in (writer, *writer.ancestors()))

    def _edge(self, part: str, unit: Unit) -> Edge:
        return self.key(part, unit), "", 0
