"""Whether a result can be replayed over what is on the disk now, and what each of its outputs would replace."""

import fcntl
import os
import signal
from collections.abc import Iterator
from contextlib import suppress
from stat import S_IMODE, S_ISDIR, S_ISGID, S_ISLNK, S_ISREG, S_ISUID
from typing import NamedTuple

from xtrace.lookup.key.facts import takes_stdin_for_null
from xtrace.lookup.key.relocation import real_roots
from xtrace.lookup.observe.identity import attribute_names
from xtrace.lookup.outcomes import Found
from xtrace.lookup.relax.rooted_text import is_plain
from xtrace.lookup.result import Result, StoredOutput
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import OutputKind

_SCRATCH_FOLDERS = ("/tmp/", "/var/tmp/", "/dev/shm/")


class Obstruction(XtraceError):
    """A replay would not end as the command would."""


class PlannedOutput(NamedTuple):
    """One output of a replay, with what stands in its place now."""

    output: StoredOutput
    path: str
    present: os.stat_result | None
    """What stands at the path now."""
    anchor: str
    """The nearest folder above that is there now and stays."""

    @property
    def mode(self) -> int:
        if not self.output.keeps_mode:
            return self.output.mode
        return S_IMODE(self.present.st_mode) if self.present and S_ISREG(self.present.st_mode) else self.output.mode

    @property
    def replaces_other_type(self) -> bool:
        """Does a folder replace a file, or the reverse? A rename cannot do that."""
        if not self.present or self.output.kind == OutputKind.DELETED:
            return False
        return S_ISDIR(self.present.st_mode) != (self.output.kind == OutputKind.DIRECTORY)


def check_confined(result: Result, context: Context) -> None:
    """Raise Obstruction if a result from a remote would write outside the roots, or make a set-ID file."""
    labels = {f"${{{name}}}" for name in real_roots(context.roots).values()}
    for lock in result.locks:
        if lock.is_name and lock.path.partition("/")[0] not in labels and not lock.path.startswith(_SCRATCH_FOLDERS):
            raise Obstruction(
                f"a result from a remote would make the lock {lock.path}, which is outside the workspace and any --root"
            )
    for output in result.outputs:
        root, _, below = output.path.partition("/")
        if root not in labels or not (below or output.kind == OutputKind.DIRECTORY):
            raise Obstruction(
                f"a result from a remote would write to {output.path}, which is outside the workspace and any --root"
            )
        if output.kind == OutputKind.FILE and output.mode & 0o6000:
            raise Obstruction(f"a result from a remote would make {output.path} set-user-ID or set-group-ID")


class Planner:
    """Checks that a result can be replayed, and plans each output. Raises an Obstruction where it cannot."""

    def __init__(self, found: Found, context: Context) -> None:
        self._found, self._context = found, context
        self._outputs = {output.path: output for output in found.result.outputs}
        self._anchors: dict[str, str] = {}
        self._real_folders: dict[str, bool] = {}

    def plan(self) -> list[PlannedOutput]:
        """The outputs in order of path, so a folder comes before its members. Raises Obstruction."""
        if self._found.result.used_null and takes_stdin_for_null(self._context):
            raise Obstruction("the command used an empty stdin, and this one may hold data")
        self._check_text_can_move()
        try:
            for path in self._found.result.temporaries:
                if os.path.lexists(self.where(path)):
                    raise Obstruction(f"{path} exists, and the command uses that name for a temporary file")
                self._check_room_for_temporary(_parent(path))
            return [self._plan_output(output) for output in self._outputs.values()]
        except OSError as error:
            raise Obstruction(f"an output's place cannot be examined: {error}") from None

    def where(self, rooted: str) -> str:
        return self._context.place_of(self._context.roots.absolute(rooted) or "/")

    def _check_text_can_move(self) -> None:
        text, workspace = self._found.result.rooted_text, self._context.roots.workspace
        if text and list(map(len, text.drawn_names)) != list(map(len, self._context.roots.drawn_names)):
            raise Obstruction("it holds a name that was drawn at random, and this run's is of another length")
        if not text or text.origin == workspace:
            return
        if not is_plain(workspace):
            raise Obstruction("it holds the checkout's path, and this one has characters that may need quoting")
        if any(path.startswith(f"{workspace}/") for path in self._found.candidate.paths):
            raise Obstruction("its run used files of this checkout beside those of its own")

    def _plan_output(self, output: StoredOutput) -> PlannedOutput:
        path, parent = self.where(output.path), _parent(output.path)
        present = _status(path) if self._is_real_folder(parent) else None
        if output.kind == OutputKind.DELETED:
            planned = PlannedOutput(output, path, present, "")
        elif output.kind == OutputKind.DIRECTORY and present and S_ISDIR(present.st_mode):
            planned = PlannedOutput(output, path, present, path)
        else:
            planned = PlannedOutput(output, path, present, self._anchor(parent))
        if not self._found.resumed and (problem := next(self._problems(planned), None)):
            raise Obstruction(f"{output.path} {problem}")
        return planned

    def _is_real_folder(self, rooted: str) -> bool:
        """Is it a folder now, reached through no link?"""
        if "/" not in rooted:
            return True
        if rooted not in self._real_folders:
            status = _status(self.where(rooted)) if self._is_real_folder(_parent(rooted)) else None
            self._real_folders[rooted] = bool(status and S_ISDIR(status.st_mode))
        return self._real_folders[rooted]

    def _anchor(self, folder: str) -> str:
        if folder not in self._anchors:
            made = self._outputs.get(folder)
            if made and made.kind != OutputKind.DIRECTORY:
                raise Obstruction(f"{folder} cannot hold an output")
            if self._is_real_folder(folder):
                self._check_stays(folder)
                self._check_writable(folder)
                self._anchors[folder] = self.where(folder)
            elif made:
                self._anchors[folder] = self._anchor(_parent(folder))
            else:
                raise Obstruction(f"{folder} is no longer a folder")
        return self._anchors[folder]

    def _check_room_for_temporary(self, folder: str) -> None:
        """Check that the command could make a temporary file here.

        The working directory and the folders above it are the only ones to gain members without being entries.
        """
        if folder not in self._found.candidate and folder not in self._outputs and self._is_real_folder(folder):
            self._check_writable(folder)

    def _check_stays(self, folder: str) -> None:
        while "/" in folder:
            folder = _parent(folder)
            if (above := self._outputs.get(folder)) and above.kind != OutputKind.DIRECTORY:
                raise Obstruction(f"{folder} cannot hold an output")

    def _check_writable(self, folder: str) -> None:
        if not os.access(self.where(folder), os.W_OK | os.X_OK):
            raise Obstruction(f"{folder or '/'} is not writable")

    def _problems(self, planned: PlannedOutput) -> Iterator[str]:
        output, present = planned.output, planned.present
        if output.mode_seen not in (None, S_IMODE(present.st_mode) if present else output.created_mode):
            yield "would have another mode when the command looks at it"
        if not present:
            if output.kind == OutputKind.DELETED:
                yield "is not there to be removed"
            elif output.kind == OutputKind.DIRECTORY and self._inherits_another_mode(planned):
                yield "would inherit another set-group-ID bit"
            return
        # For an entry, the strong fingerprint has vouched for what is there.
        if not _is_replaceable(present.st_mode, output.kind) and output.path not in self._found.candidate:
            yield "is now another type of file"
        is_unpinned = self._found.result.relaxation and output.path not in self._found.candidate
        if is_unpinned and S_ISDIR(present.st_mode) and S_IMODE(present.st_mode) != output.mode:
            yield "has another mode, which the command may keep"
        if output.kind == OutputKind.DELETED:
            self._check_writable(_parent(output.path))
        if S_ISDIR(present.st_mode) and output.kind != OutputKind.DIRECTORY:
            members = (self._outputs.get(f"{output.path}/{name}") for name in os.listdir(planned.path))
            if not all(member and member.kind == OutputKind.DELETED for member in members):
                yield "holds more than the command removed"
        if S_ISREG(present.st_mode):
            yield from self._replacing_problems(planned, present)

    def _inherits_another_mode(self, planned: PlannedOutput) -> bool:
        """Would a new output get another set-group-ID bit from its folder?

        The recorder pins the mode of each folder that gains a member, but not of the working directory.
        """
        parent = _parent(planned.output.path)
        if parent in self._outputs or parent in self._found.candidate:
            return False
        return bool((os.stat(planned.anchor).st_mode ^ planned.output.mode) & S_ISGID)

    def _replacing_problems(self, planned: PlannedOutput, present: os.stat_result) -> Iterator[str]:
        output, candidate = planned.output, self._found.candidate
        if output.created_mode is not None:
            yield from self._overwriting_problems(planned, present)
        elif output.kind == OutputKind.DELETED and present.st_nlink > 1:
            yield "has hard links, which the command may write through before it removes it"
        elif output.path not in candidate:
            # as and ld remove their old output unless it is empty, as one from mktemp is.
            usual_modes = (output.mode, 0o666 & ~self._context.umask)
            if not present.st_size and (present.st_nlink > 1 or S_IMODE(present.st_mode) not in usual_modes):
                yield "is empty, so that the command may write into it and keep its mode and links"
        elif output.path in candidate.paths_read and (present.st_nlink > 1 or not _is_plainly_ours(planned, present)):
            yield "has links, an owner or attributes that the command may carry over"
        elif output.path in candidate.paths_read and is_held_open(planned.path, count_readers=False):
            yield "is open for writing, and the command may move it to where later writes must arrive"

    def _overwriting_problems(self, planned: PlannedOutput, present: os.stat_result) -> Iterator[str]:
        """Why a new file cannot stand in for the one that the command would write into."""
        if present.st_nlink > 1:
            yield "has hard links, which the command would write through"
        if present.st_uid != os.geteuid() or not os.access(planned.path, os.W_OK):
            yield "is read-only or another user's"
        if present.st_mode & (S_ISUID | S_ISGID):
            yield "is set-user-ID or set-group-ID, which a write may clear"
        if present.st_gid != _group_of_new_files(planned.anchor) or attribute_names(planned.path):
            yield "has a group or attributes that the command would keep"
        if any((d.device, d.inode) == (present.st_dev, present.st_ino) for d in self._context.descriptors):
            yield "is open in the caller"
        # A reader in a build waits for what the step writes. One outside is better served by an atomic change.
        if is_held_open(planned.path, count_readers="step" in self._context.salt):
            yield "is open in another process, which would not see a new file in its place"


def _is_replaceable(mode: int, kind: OutputKind) -> bool:
    if kind == OutputKind.DIRECTORY:
        return S_ISDIR(mode)
    return S_ISLNK(mode) if kind == OutputKind.SYMLINK else S_ISREG(mode)


def _group_of_new_files(folder: str) -> int:
    status = os.stat(folder)
    return status.st_gid if status.st_mode & S_ISGID else os.getegid()


def _is_plainly_ours(planned: PlannedOutput, present: os.stat_result) -> bool:
    group = _group_of_new_files(os.path.dirname(planned.path))
    return (present.st_uid, present.st_gid) == (os.geteuid(), group) and not attribute_names(planned.path)


def _parent(rooted: str) -> str:
    return rooted.rpartition("/")[0]


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except FileNotFoundError:
        return None


def is_held_open(path: str, *, count_readers: bool) -> bool:
    """Does another process have the file open? The kernel then refuses a lease on it. False where it cannot tell."""
    lease = fcntl.F_WRLCK if count_readers else fcntl.F_RDLCK
    with suppress(OSError):
        if _is_refused(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), lease):
            # A network file system refuses leases for reasons of its own, even on a file that nobody can know.
            return not _is_refused(os.open(os.path.dirname(path), os.O_TMPFILE | os.O_RDWR, 0o600), fcntl.F_WRLCK)
    return False


def _is_refused(descriptor: int, lease: int) -> bool:
    """Does the kernel refuse this lease? The descriptor is closed either way."""
    try:
        # Whoever opens the file meanwhile causes us a signal. Unlike SIGIO, this one is ignored by default.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, lease)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)  # Another thread's fork may keep the descriptor.
    except BlockingIOError:
        return True
    finally:
        os.close(descriptor)
    return False
