"""Whether a speculative run went as the real command would have, so that its result may be stored."""

import errno
import os
import re
from contextlib import suppress
from stat import S_ISDIR

from xtrace.lookup.observe.kernel_files import KERNEL_FOLDERS
from xtrace.model.context import Context
from xtrace.model.pathset import Kind
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.speculative_run import SpeculativeRun
from xtrace.record.run import Run
from xtrace.tools.programs import program_name
from xtrace.trace.events import Op, Trace

# A view or a worker may give these where the user's tree would not.
_ERRORS_OF_CONFINEMENT = frozenset({errno.EACCES, errno.EBUSY, errno.EPERM, errno.EROFS, errno.EXDEV})
# Entries under /dev are pinned as they are here, though a view or a worker shares only these with this machine.
_COMMON_DEVICES = frozenset(
    {"fd", "full", "null", "random", "shm", "stderr", "stdin", "stdout", "tty", "urandom", "zero"}
)
_STAYS_ON_FILE_SYSTEM = re.compile(r"git |find .* -(xdev|mount)\b|.* --one-file-system|(cp|du|rsync)( .*)? -\w*x")


def hidden_from(speculation: SpeculativeRun, trace: Trace, run: Run) -> list[str]:
    """The absolute paths where it would have found something else outside the view."""
    context, view = speculation.context, speculation.view
    paths = (context.roots.absolute(entry.path) for entry in run.pathset.entries)
    hidden = dict.fromkeys(filter(view.hides, paths))
    # An ignored file may be of any age, but it must be there. No fingerprint would tell that it was not.
    return list(hidden | dict.fromkeys(filter(view.hidden_on_way_to, ignored_paths_used(context, trace))))


def ignored_paths_used(context: Context, trace: Trace) -> list[str]:
    if not context.action.ignore:
        return []
    is_ignored = context.matcher(context.action.ignore)
    spelled = {event.path for event in trace.events if event.path.startswith("/")}
    return sorted(filter(is_ignored, {*map(os.path.normpath, spelled), *map(os.path.realpath, spelled)}))


def check_faithful(speculation: SpeculativeRun, trace: Trace, run: Run) -> None:
    """Would the real command have done the same with the same files? Raises Wasted."""
    context = speculation.context
    if any(event.error in _ERRORS_OF_CONFINEMENT for event in trace.events):
        raise Wasted("it was refused something")
    for path in map(context.roots.absolute, [*run.temporaries, *(output.path for output in run.pathset.outputs)]):
        while not os.path.isdir(path := os.path.dirname(path)):
            pass
        if not os.access(path, os.W_OK):
            raise Wasted(f"it wrote to {path}, which the real command could not")
    for path, _, _ in run.pathset.entries:
        if path.startswith("/dev/") and path.split("/")[2] not in _COMMON_DEVICES:
            raise Wasted(f"it looked for {path}, and has other devices than the real command")
    _check_kernel_files(trace, run)
    if run.sees_streams:  # Only the toolchain is known not to look at owners and file systems.
        _check_owners(run)
        _check_file_systems(trace)
    if speculation.program and not _ran_the_steps_program(speculation, trace):
        raise Wasted("its first argument led to another program than the step's")


def _check_kernel_files(trace: Trace, run: Run) -> None:
    """Raise Wasted if a pinned kernel file was different for the run.

    They are pinned as they are here, but a view has a network of its own, and a worker a kernel.
    """
    pinned = {path for path, _, _ in run.pathset.entries if path.startswith(KERNEL_FOLDERS)}
    for event in trace.events if pinned else ():
        if event.path.startswith(KERNEL_FOLDERS) and os.path.realpath(event.path) in pinned:
            was_found = event.error not in (errno.ENOENT, errno.ENOTDIR)
            if was_found != os.path.exists(event.path):
                raise Wasted(f"it looked for {event.path}, and has other kernel files than the real command")


def _check_file_systems(trace: Trace) -> None:
    """Raise Wasted if the run may have noticed other borders between file systems.

    A view's private folders lie on the store's file system, and git seeks its repository only up to a border.
    """
    lines = {p.index: " ".join((program_name(p.executable), *p.argv[1:])) for p in trace.processes}
    staying = {index for index, line in lines.items() if _STAYS_ON_FILE_SYSTEM.match(line)}
    devices: set[tuple[int, int]] = set()
    for event in trace.events if staying else ():
        if event.process in staying and event.op == Op.STAT and S_ISDIR(event.mode):
            with suppress(FileNotFoundError, NotADirectoryError):
                devices.add((event.device, os.stat(event.path).st_dev))
    if any(len(set(side)) < len(devices) for side in zip(*devices, strict=True)):
        raise Wasted("it stays on one file system, and their borders are not those of the real command")


def _check_owners(run: Run) -> None:
    """Raise Wasted if an input has another owner or group, since in a view such a file seems ours or nobody's."""
    ours = (os.geteuid(), os.getegid())
    for path, kind, _ in run.pathset.entries:
        if kind is not Kind.MISS and path[0] == "$":
            with suppress(FileNotFoundError, NotADirectoryError):
                status = os.lstat(run.context.roots.absolute(path))
                if (status.st_uid, status.st_gid) != ours:
                    raise Wasted(f"{path} has another owner or group")


def _ran_the_steps_program(speculation: SpeculativeRun, trace: Trace) -> bool:
    executed = next((event.path for event in trace.events if event.op == Op.EXEC and not event.error), "")
    argv = next((process.argv for process in trace.processes if process.executed), ())
    program = os.path.join(speculation.context.cwd, speculation.program)
    return os.path.normpath(executed) == os.path.normpath(program) and argv == speculation.context.action.argv
