"""The variables that a run depends on, as far as its events tell, and the searches that are pinned in place of some."""

import os
from collections.abc import Iterable
from itertools import islice
from stat import S_ISDIR
from typing import NamedTuple

from xtrace.model.context import Context
from xtrace.model.variables import ALL, LOADER_CACHE, WALKED, search_folders
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import Tree
from xtrace.record.run import EnvironmentWalk
from xtrace.tools.programs import ProgramKind, programs_of
from xtrace.tools.rules import Trait
from xtrace.trace.events import Process, Trace

_PACKAGED = ("/usr/bin/", "/usr/sbin/", "/usr/lib", "/bin/", "/sbin/", "/lib")
# The toolchain takes only folders to search from the first two, and only the jobserver from the third.
_ONLY_STEERING = ("PATH", "TMPDIR", "MAKEFLAGS")
_ONLY_FOR_PRINTING = ("TERM", "COLUMNS")
_SMALLEST_WALK = 5
_ARCHIVERS = programs_of(ProgramKind.ARCHIVER)
_DUMPERS = ("env", "printenv")


class UsedVariables(NamedTuple):
    """The fields of the same names in a Pathset and a Run."""

    variables: tuple[str, ...]
    searches: tuple[str, ...]
    walk: EnvironmentWalk | None


def find_variables(
    trace: Trace, context: Context, tree: Tree, observed: Observations, programs: Programs, *, is_silent: bool
) -> UsedVariables:
    """The variables and searches that a run depends on.

    Call this after `set_pins`, since it unpins the folder for temporary files.
    """
    own = [process for process in trace.processes if process.index not in observed.merged_steps]
    walkers = [process for process in own if _walks(process, programs[process.index])]
    names = set(observed.variables_of_steps)
    for process, asked in observed.asked_variables.items():
        is_toolchain = programs[process].has(Trait.IGNORES_ENVIRONMENT)
        if _asked_for_each(asked, context) and any(walker.index == process for walker in walkers):
            asked = asked - context.action.env.keys() | asked.intersection(_ONLY_STEERING)
        names |= asked.difference(_ONLY_STEERING, _ONLY_FOR_PRINTING if is_silent else ()) if is_toolchain else asked
    _unpin_temporary_folder(context, tree, observed, programs)

    searches = _programs_sought(trace, context, observed)
    if not _is_path_only_searched(searches, context, tree):
        names.add("PATH")
    if all(process.environment_watched for process in own) and _only_loaders_read_their_cache(own, tree, observed):
        searches.add(LOADER_CACHE)
    if not walkers:
        return UsedVariables(*settled(names, searches), None)
    is_watched = all(process.environment_watched for process in walkers)
    is_narrowable = is_watched and ALL not in names and not _dumps(trace.processes, programs)
    of_steps = tree.all_at(context.roots.all_absolute(observed.read_by_steps))
    texts = _texts_read(own, observed, programs) | {node.path for node in of_steps if node.pins and not node.kernel}
    if not {node.path for node in tree.changed}.isdisjoint(process.executable for process in walkers):
        # A program that the run built has the names that its sources had.
        read = (each for process in own for each in observed.inputs[process.index].items())
        sources = {node.path for node, bits in read if bits & AccessBit.CONTENT and node.pins and not node.kernel}
        texts |= {path for path in sources if not path.startswith((*_PACKAGED, "/usr/include/"))}
    walk = EnvironmentWalk(sorted(texts), settled(names, searches)[1], is_narrowable)
    return UsedVariables(tuple(sorted({*names, ALL} - {WALKED, ""})), (), walk)


def settled(names: Iterable[str], searches: Iterable[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The names and the searches, both sorted, and without what another name makes needless."""
    kept = set(names) - {""}
    if not kept.isdisjoint((ALL, "PATH")):
        searches = (name for name in searches if name == LOADER_CACHE)
    return tuple(sorted(kept - {WALKED} if ALL in kept else kept)), tuple(sorted(searches))


def _asked_for_each(asked: set[str], context: Context) -> bool:
    """Did a process ask for every variable, as node does to copy them? That is a walk, and singles out none."""
    return len(context.action.env) >= _SMALLEST_WALK and asked.issuperset(context.action.env)


def _walks(process: Process, program: Program) -> bool:
    """May the process walk the environment?

    A use of main's third argument shows in no import, so only the system's own programs are taken to make none.
    """
    if not process.environment_watched:
        return True
    if not program.has(Trait.IGNORES_ENVIRONMENT):
        return bool(process.imports_environ) or not process.executable.startswith(_PACKAGED)
    libraries = (path for path in process.imports_environ if path != process.executable)
    return not all(program.has_for(Trait.IGNORES_ENVIRONMENT, path) for path in libraries)


def _dumps(processes: Iterable[Process], programs: Programs) -> bool:
    """Did the run print all its variables?

    `env` with no program to start prints all variables, and a checksum of that shows neither names nor values.
    """
    parents = {process.parent_index for process in processes}
    return any(p.name in _DUMPERS and p.process.index not in parents for p in programs.all)


def _texts_read(processes: Iterable[Process], observed: Observations, programs: Programs) -> set[str]:
    """The inputs that may name a variable. What one program reads may be piped to another as its script."""
    readers = (process.index for process in processes if _may_pass_on_text(programs[process.index]))
    inputs = (each for index in readers for each in observed.inputs[index].items())
    return {node.path for node, bits in inputs if bits & AccessBit.CONTENT and node.pins and not node.kernel}


def _may_pass_on_text(program: Program) -> bool:
    argv = program.process.argv
    prints_members = program.name in _ARCHIVERS and "p" in "".join(argv[1:2])
    return not program.has(Trait.IGNORES_ENVIRONMENT) or "-E" in argv or prints_members


def _programs_sought(trace: Trace, context: Context, observed: Observations) -> set[str]:
    # A search that led to a step may have left no event.
    started = [trace.processes[index].argv for index in observed.merged_steps]
    if "step" not in context.salt:
        started.append(context.action.argv)
    sought = {argv[0] for argv in started if argv and "/" not in argv[0]}
    return (sought | observed.sought_along_path | observed.searches_of_steps) - {LOADER_CACHE, ""}


def first_search_folders(context: Context) -> set[str]:
    """The folders in which a search along PATH begins: its first, and the first that exists."""
    folders = search_folders(context.action.env.get("PATH"))
    return {*folders[:1], *islice((each for each in folders if os.path.isdir(context.place_of(each))), 1)}


def _is_path_only_searched(sought: set[str], context: Context, tree: Tree) -> bool:
    """Would the same programs along another PATH do as well? Not if the run itself may put one on the way."""
    folders = search_folders(context.action.env.get("PATH"))
    if not folders or "sandbox" in context.salt:
        return False
    if any(node.link or os.path.basename(node.path) in sought for node in tree.changed):
        return False
    first = tree.nodes.get(os.path.realpath(folders[0]))
    return not (first and first.pins & AccessBit.LIST)


def _unpin_temporary_folder(context: Context, tree: Tree, observed: Observations, programs: Programs) -> None:
    """Unpin TMPDIR if only the toolchain probed it.

    It asks only whether it can write there, which the strong fingerprint asks of any TMPDIR.
    """
    folder = context.action.env.get("TMPDIR", "").rstrip("/")
    node = tree.nodes.get(folder) if folder else None
    if not node or node.pins & ~AccessBit.STAT != AccessBit.PROBE or not S_ISDIR(node.found_mode):
        return
    users = [programs[process] for process, inputs in enumerate(observed.inputs) if node in inputs]
    is_named = any(word.rstrip("/").endswith(folder) for program in users for word in program.process.argv)
    if users and not is_named and all(program.has(Trait.IGNORES_ENVIRONMENT) for program in users):
        node.pins = 0


def _only_loaders_read_their_cache(processes: Iterable[Process], tree: Tree, observed: Observations) -> bool:
    """Did only the loader read /etc/ld.so.cache?

    Any other reader has been told the file's name, or has found it in a listing.
    """
    cache, folder = tree.nodes.get(LOADER_CACHE), tree.nodes.get("/etc")
    if not cache or cache.pins & ~AccessBit.STAT != AccessBit.READ or cache.change or observed.steps_pin_loader_cache:
        return False
    is_named = any("ld.so.cache" in word for process in processes for word in process.argv)
    return not is_named and not (folder and folder.pins & AccessBit.LIST)
