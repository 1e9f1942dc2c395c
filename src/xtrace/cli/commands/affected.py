"""`xtrace affected`: what a change to some paths can reach, or what is out of date now."""

import json
from argparse import ArgumentParser
from collections.abc import Iterator

from xtrace.build.analysis.affected import affected
from xtrace.build.analysis.changes import SinceTheRun, ToPaths, WorkspaceChange
from xtrace.build.analysis.current import CurrentUnits
from xtrace.build.analysis.units import Unit, divide, stored_as
from xtrace.cli.options import add_setting_flags
from xtrace.cli.recorded import find_recorded, load_build
from xtrace.cli.render.terminal import command_line, printable
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.history.entry import HistoryEntry
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.table import SharedTable
from xtrace.model.errors import XtraceError
from xtrace.model.roots import Roots


def add_arguments(parser: ArgumentParser) -> None:
    text = "a file or folder that is edited, made or removed (default: whatever has changed since it was recorded)"
    parser.add_argument("paths", nargs="*", metavar="PATH", help=text)
    parser.add_argument("--run", metavar="RUN", help="look at this run alone, and not at all in this workspace")
    parser.add_argument("--json", action="store_true", help="print JSON")
    add_setting_flags(parser, ("roots",))


def main(call: Call) -> int:
    roots, current = Roots(call.configuration.roots), CurrentUnits(_recorded(call))
    units = affected(current, _change(call, current, roots))
    if call.options.json:
        steps = [{"argv": u.argv, "cwd": roots.rooted(u.cwd), "outputs": current.outputs[u]} for u in units]
        print(json.dumps({"format": "xtrace-affected", "version": 1, "steps": steps}))
        return 0
    for unit in units:
        place = "" if unit.cwd == call.workspace else f"  (in {printable(roots.rooted(unit.cwd))})"
        print(command_line(unit.argv) + place)
        for path in current.outputs[unit]:
            print(f"  {printable(path)}")
    return 0


def _change(call: Call, current: CurrentUnits, roots: Roots) -> WorkspaceChange:
    if "" in call.options.paths:
        raise XtraceError("a path is empty")
    if call.options.paths:
        return ToPaths([call.path(roots.absolute(path)) for path in call.options.paths], current)
    store = caches.open_cache(call.settings).backing_store.local
    return SinceTheRun(current, store, DigestMemo(SharedTable(f"{call.settings.dir}/memo")))


def _recorded(call: Call) -> Iterator[list[Unit]]:
    """The units of each run that the answer rests on, newest first."""
    last = find_recorded(call)
    if call.options.run:
        yield _units(call, last)
        return
    results: set[str] = set()
    for entry in call.history.entries():
        if entry.result.strong not in results:
            results.add(entry.result.strong or entry.id)
            try:
                yield _units(call, entry)
            except XtraceError as error:
                call.warn(f"the answer may be incomplete: {error}")


def _units(call: Call, entry: HistoryEntry) -> list[Unit]:
    run = call.history.load(entry)
    try:
        build = load_build(call, entry)
    except XtraceError as error:
        call.warn(f"the answer may be incomplete: {error}")
        build = None  # The trace still has the recipes.
    if run.incomplete:
        call.warn(f"the answer may be incomplete, as the trace of run {entry.id} is")
    units = divide(run, build.steps if build else (), stored_as(entry.result.weak, entry.result.strong, run.pathset))
    if entry.result.outcome == "hit":
        # The trace may be that of the run which was replayed.
        run.started_ns, run.ended_ns = entry.started_ns, entry.ended_ns
        for order, unit in enumerate(_depth_first(units[:1])):
            unit.started_ns = entry.started_ns + order
    return units


def _depth_first(units: list[Unit]) -> Iterator[Unit]:
    for unit in units:
        yield unit
        yield from _depth_first(unit.children)
