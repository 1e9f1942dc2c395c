"""Copying the workspace before a command runs, so that reruns can start from the same files."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection
from stat import S_IFIFO, S_IFREG, S_IMODE, S_ISDIR, S_ISFIFO, S_ISLNK, S_ISREG
from typing import Self

from xtrace.evidence.detectors.file_times import is_dated_by_writing
from xtrace.evidence.run_clock import DAY
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.sandbox.bubblewrap import trial_failure

FILE_LIMIT = 1_000_000
SIZE_LIMIT = 20 << 30
CHECKOUT_AGE = DAY + 3662
"""How much earlier another checkout was made, in seconds. It changes each field of a time."""


class Snapshot:
    """A copy of the workspace from before the command, from which each rerun gets its own."""

    def __init__(self, workspace: str, place: str | None) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="xtrace-reproduce-", dir=place, ignore_cleanup_errors=True)
        self.folder = os.path.realpath(self._scratch.name)
        self.tree = f"{self.folder}/before"
        self._workspace = workspace
        self._statuses: dict[str, os.stat_result] = {}
        """By the path below the workspace, with a leading slash. A folder comes before its members."""

    @classmethod
    def take(cls, context: Context, user: str = "--reproduce", *, leave_out: Collection[str] = ()) -> Self:
        """Copy the workspace. Raises XtraceError if the command could not be rerun from it."""
        _check_bubblewrap(user)
        if context.roots.workspace == "/":
            raise XtraceError(f"{user} copies the workspace, which here is /; run it in a project's folder")
        place = context.action.env.get("TMPDIR", "")
        snapshot = cls(context.roots.workspace, place if os.path.isabs(place) and os.access(place, os.W_OK) else None)
        try:
            snapshot._list({snapshot.folder, *map(os.path.realpath, leave_out)}, user)
            snapshot._copy(snapshot._workspace, snapshot.tree, lambda mtime_ns: mtime_ns)
        except BaseException as error:
            snapshot._scratch.cleanup()
            if isinstance(error, OSError):
                raise XtraceError(f"{user} cannot copy {error.filename}: {error.strerror}") from None
            raise
        return snapshot

    def check_out(self, folder: str, *, earlier: bool) -> None:
        """Make a copy to run in. An earlier one has older files, but for those whose time was set on purpose."""
        oldest_ns = self._oldest_checkout_time() if earlier else None
        age_ns = CHECKOUT_AGE * 10**9
        self._copy(self.tree, folder, lambda ns: ns - age_ns if oldest_ns is not None and ns >= oldest_ns else ns)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._scratch.cleanup()

    def _list(self, leave_out: set[str], user: str) -> None:
        self._statuses[""], pending, size = os.stat(self._workspace), [""], 0
        while pending:
            folder = pending.pop()
            for name in os.listdir(self._workspace + folder):
                below, path = f"{folder}/{name}", f"{self._workspace}{folder}/{name}"
                status = os.lstat(path)
                # What we cannot read, the command cannot read either.
                if path in leave_out or not (S_ISLNK(status.st_mode) or os.access(path, _needed_access(status))):
                    continue
                self._statuses[below] = status
                pending += [below] if S_ISDIR(status.st_mode) else []
                size += status.st_size
            if len(self._statuses) > FILE_LIMIT or size > SIZE_LIMIT:
                limits = f"{FILE_LIMIT:,} files or {SIZE_LIMIT >> 30} GiB"
                raise XtraceError(f"{user} copies the workspace, and {self._workspace} has more than {limits}")

    def _copy(self, source: str, target: str, redate: Callable[[int], int]) -> None:
        first_names: dict[tuple[int, int], str] = {}
        for below, status in self._statuses.items():
            if S_ISDIR(status.st_mode):
                os.mkdir(target + below)
            elif (first := first_names.setdefault((status.st_dev, status.st_ino), below)) != below:
                os.link(target + first, target + below, follow_symlinks=False)
            elif S_ISREG(status.st_mode) or S_ISLNK(status.st_mode):
                shutil.copyfile(source + below, target + below, follow_symlinks=False)
            else:
                os.mknod(target + below, S_IFIFO if S_ISFIFO(status.st_mode) else S_IFREG)
        for below, status in reversed(self._statuses.items()):
            if not S_ISLNK(status.st_mode):
                os.chmod(target + below, S_IMODE(status.st_mode))
            os.utime(target + below, ns=(redate(status.st_mtime_ns),) * 2, follow_symlinks=False)

    def _oldest_checkout_time(self) -> int | None:
        """The mtime from which on files are made older together, so that make sees them in the same order."""
        times = sorted(((status.st_mtime_ns, status.st_ctime_ns) for status in self._statuses.values()), reverse=True)
        oldest = min(
            (mtime_ns for mtime_ns, ctime_ns in times if is_dated_by_writing(mtime_ns, ctime_ns)), default=None
        )
        for mtime_ns, _ in times:
            if oldest is not None and oldest - CHECKOUT_AGE * 10**9 <= mtime_ns < oldest:
                oldest = mtime_ns
        return oldest


def _needed_access(status: os.stat_result) -> int:
    return os.R_OK | os.X_OK if S_ISDIR(status.st_mode) else os.R_OK


def _check_bubblewrap(user: str) -> None:
    purpose = f"{user} needs bubblewrap to keep its reruns away from your files"
    if not (program := shutil.which("bwrap")):
        raise XtraceError(f"{purpose}; install the package bubblewrap")
    if (failure := trial_failure(program)) is not None:
        raise XtraceError(f"{purpose}, and it does not work here: {failure}")
