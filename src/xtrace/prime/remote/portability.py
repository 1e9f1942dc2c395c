"""Which actions a remote worker can stand in for, and which variables it gets.

The worker's files have our content, but times, inodes and permissions of their own. A run that may depend on those, or
on the worker's machine, is refused.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from stat import S_IMODE, S_IXUSR

from xtrace.build.record import is_system_path
from xtrace.lookup.key.environment import keyed_environment
from xtrace.lookup.key.facts import Facts, describe_facts
from xtrace.lookup.observe.kernel_files import KERNEL_FOLDERS
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.pathset import Entry, Kind, OutputKind
from xtrace.prime.action import SpeculativeAction
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.checks import ignored_paths_used
from xtrace.prime.run.speculative_run import SpeculativeRun
from xtrace.reapi.merkle import Node, Symlink
from xtrace.record.fs.states import read_state
from xtrace.record.run import Run
from xtrace.tools.programs import SHELLS, program_name
from xtrace.trace.events import Flag, Op, Trace

_UNKNOWN_MODE = -1
_SECRET_NAME = re.compile(r"TOKEN|SECRET|PASSW|PASSPHRASE|CREDENTIAL|COOKIE|(API|^|_)(KEY|AUTH|PASS|PAT)($|_)")
_URL_WITH_PASSWORD = re.compile(r"://[^/\s:@]*:[^/\s@]+@")


def usual_mode(is_executable: bool, umask: int) -> int:
    """The mode that a new file gets here.

    All that the API tells of a file's permissions is whether it is executable.
    """
    return (0o777 if is_executable else 0o666) & ~umask


def variables_to_send(action: Action) -> dict[str, str]:
    """The variables that a worker gets.

    The API has them in clear, so only those go that the result may depend on, and none that looks secret.
    """
    secrets = _secrets(action)
    return {name: action.env[name] for name in keyed_environment(action) if name not in secrets}


def check_sendable(action: SpeculativeAction, context: Context) -> None:
    """Raise Wasted if the action's last run shows that a worker cannot stand in for this machine."""
    _check_entries(action.entries, searched={path for path, kind, _ in action.entries if kind is Kind.READ})
    if not action.is_toolchain:
        _check_any_program(action, context)


def check_portable(speculation: SpeculativeRun, trace: Trace, run: Run, fetched: Mapping[str, Node]) -> None:
    """Raise Wasted if a worker's run may have gone otherwise than it would have here."""
    _check_entries(run.pathset.entries, set(map(run.context.roots.rooted, _searched_programs(trace))))
    for path in ignored_paths_used(speculation.context, trace):
        raise Wasted(f"it uses {path}, which is ignored and so not sent")
    for output in run.pathset.outputs:
        if (run.context.roots.absolute(output.path) in fetched) == (output.kind is OutputKind.DELETED):
            raise Wasted(f"{output.path} was not among its outputs before")
        if run.effects[output.path].times_set:
            raise Wasted(f"the time of {output.path} cannot be fetched")
    if run.sees_streams:
        _check_any_program(speculation.action, speculation.context)
        _check_permissions(speculation, trace, run)


def check_links_unseen(rewritten: Mapping[str, str], trace: Trace, run: Run, fetched: Mapping[str, Node]) -> None:
    """Raise Wasted if the run saw the text of an absolute link that was sent as a relative one. It may follow one."""
    # The toolchain reads links only to resolve paths.
    events = trace.events if rewritten and run.sees_streams else ()
    names_read = {os.path.basename(event.path) for event in events if event.op == Op.READLINK and not event.error}
    texts_left = {node.target for node in fetched.values() if isinstance(node, Symlink)}
    for path, text in rewritten.items():
        if os.path.basename(path) in names_read or text in texts_left:
            raise Wasted(f"it uses the text of the link {path}, and the executor takes no absolute links")


def _secrets(action: Action) -> list[str]:
    keyed = keyed_environment(action).items()
    return [name for name, value in keyed if _SECRET_NAME.search(name.upper()) or _URL_WITH_PASSWORD.search(value)]


def _searched_programs(trace: Trace) -> set[str]:
    """The programs that only a shell gave to `stat` before they ran, as it does when it searches PATH."""
    shells = {process.index for process in trace.processes if program_name(process.executable) in SHELLS}
    ran = {event.path for event in trace.events if event.op == Op.EXEC and not event.error}
    examined = {event.path for event in trace.events if event.op == Op.STAT and event.process not in shells}
    return set(map(os.path.realpath, ran)).difference(map(os.path.realpath, examined))


def _check_entries(entries: Iterable[Entry], searched: Collection[str]) -> None:
    for path, kind, stamped in entries:
        if stamped and not (path in searched and is_system_path(path)):
            raise Wasted(f"it depends on the time of {path}, which cannot be sent")
        if (path.startswith(KERNEL_FOLDERS) and kind is not Kind.MISS) or (path, kind) == ("/", Kind.ENUMERATE):
            raise Wasted(f"it depends on this machine's {path}")


def _check_any_program(action: SpeculativeAction, context: Context) -> None:
    """Raise Wasted if a program outside the toolchain could notice a worker's streams, or an unsent variable."""
    if not {"file", "null"}.isdisjoint(action.command.streams[1:3]):
        raise Wasted("its output was to go to a file")
    if any(describe_facts(Facts.DESCRIPTORS | Facts.TERMINAL, context)):
        raise Wasted("a worker has no stdin, terminal or further descriptors, and this command may look at them")
    for name in _secrets(context.action):
        raise Wasted(f"it may use {name}, which looks secret and so is not sent; if not, add --pass-env {name}")


def _check_permissions(speculation: SpeculativeRun, trace: Trace, run: Run) -> None:
    umask = run.context.umask
    for path, kind, _ in run.pathset.entries:
        state = run.before.get(path) if kind is Kind.READ and not is_system_path(path) else None
        if state and S_IMODE(state.mode) != usual_mode(bool(state.mode & S_IXUSR), umask):
            raise Wasted(f"the permissions of {path} cannot be sent")
    given = _modes_given(trace)
    for output in run.pathset.outputs:
        path = run.context.roots.absolute(output.path)
        if (
            path in given
            and (state := read_state(speculation.view.locate(path)))
            and S_IMODE(state.mode) != given[path]
        ):
            raise Wasted(f"the permissions of {output.path} cannot be fetched")


def _modes_given(trace: Trace) -> dict[str, int]:
    modes: dict[str, int] = {}
    for event in trace.changes:
        if not event.target or event.error:
            continue
        if event.op == Op.WRITE and event.flags & Flag.CREATE and not event.target.before:
            modes[event.target.real] = S_IMODE(event.mode)
        elif event.op == Op.CHMOD:
            modes[event.target.real] = _UNKNOWN_MODE
        elif event.source:
            modes[event.target.real] = modes.get(event.source.real, _UNKNOWN_MODE)
    return modes
