"""Running the command again under given conditions, and what came of it."""

import os
import re
import shutil
import subprocess
import tempfile
import time
from collections.abc import Mapping
from contextlib import ExitStack
from stat import S_ISLNK, S_ISREG, S_IXUSR
from typing import NamedTuple

from blake3 import blake3

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.reproduce.factors import Conditions
from xtrace.audit.reproduce.snapshot import Snapshot
from xtrace.audit.reproduce.view import RerunView
from xtrace.model.paths import is_within
from xtrace.sandbox.bubblewrap import Mount, command_prefix

STDOUT = "<stdout>"
# The clock that dates files lags by a tick.
_TICK = 0.02
_JOBSERVER = re.compile(r" ?--jobserver-\S+")


class RerunOutcome(NamedTuple):
    """What one rerun left behind, or how it failed."""

    digests: Mapping[str, str]
    """By rooted path, for the outputs that are there."""
    failure: str = ""
    within_a_second: bool = False
    """It began and ended while the clock showed the same second."""

    def differences(self, other: "RerunOutcome") -> set[str]:
        return {path for path, _ in self.digests.items() ^ other.digests.items()}


def digests_of(places: Mapping[str, str]) -> dict[str, str]:
    """A digest of each file's content and executable bit. The other mode bits only follow the umask."""
    digests = {}
    for path, place in places.items():
        try:
            mode = os.lstat(place).st_mode
            if S_ISLNK(mode):
                digests[path] = f"link {os.readlink(place)}"
            elif S_ISREG(mode):
                digests[path] = f"{mode & S_IXUSR} {blake3().update_mmap(place).hexdigest()}"
        except OSError:
            continue
    return digests


class Prepared(NamedTuple):
    """A rerun whose copy of the workspace and command line are ready."""

    own: str
    prefix: list[str]
    """bubblewrap's part of the command line."""
    command: list[str]
    mounts: list[Mount]
    conditions: Conditions
    writable: Mapping[str, str]


class Reruns:
    """Runs one command again, each time in a new copy of its workspace."""

    def __init__(self, audited: AuditedRun, snapshot: Snapshot) -> None:
        self._audited, self._snapshot = audited, snapshot
        self.view = RerunView(audited, snapshot.folder)
        self._seconds = (audited.run.ended_ns - audited.run.started_ns) / 1e9
        self.time_limit = 20 * self._seconds + 60

    def run(self, *all_conditions: Conditions) -> list[RerunOutcome]:
        """Rerun once for each set of conditions: all at once and if possible within a second, to see the same time."""
        with ExitStack() as stack:
            reruns = [self.prepare(conditions, stack) for conditions in all_conditions]
            if len(reruns) > 1:
                self._wait_for_a_free_second()
            started = time.time()
            children = [self._start(rerun, stack) for rerun in reruns]
            failures = [self._wait(child, rerun) for child, rerun in zip(children, reruns, strict=True)]
            ended = time.time()
            self._seconds, within = ended - started, int(started - _TICK) == int(ended)
            return [
                RerunOutcome(self._digests(r), failure, within) for r, failure in zip(reruns, failures, strict=True)
            ]

    def _wait_for_a_free_second(self) -> None:
        elapsed = time.time() % 1
        if elapsed < 2 * _TICK or (self._seconds < 1 and elapsed + 2 * self._seconds + 0.1 > 1):
            time.sleep((2 * _TICK - elapsed) % 1)

    def prepare(self, conditions: Conditions, stack: ExitStack) -> Prepared:
        own = stack.enter_context(tempfile.TemporaryDirectory(dir=self._snapshot.folder, ignore_cleanup_errors=True))
        self._snapshot.check_out(f"{own}/tree", earlier=conditions.earlier_checkout)
        mounts, writable = self.view.mount(own, conditions.workspace)
        prefix = command_prefix(
            shutil.which("bwrap") or "bwrap",
            [*mounts, *(Mount(file, place) for place, file in conditions.files.items())],
            cwd=self.move(self._audited.context.cwd, conditions),
            # The loader's variables are for the command, not for bubblewrap.
            variables={name: self.move(text, conditions) for name, text in conditions.env.items() if name[:3] == "LD_"},
            new_session=True,
            hostname=conditions.hostname,
            user_id=conditions.user_id,
        )
        command = [self.move(word, conditions) for word in self._audited.action.argv]
        return Prepared(own, prefix, command, mounts, conditions, writable)

    def move(self, text: str, conditions: Conditions) -> str:
        """A text as it would be written in the rerun's checkout."""
        old = re.escape(self._audited.roots.workspace)
        return re.sub(rf"(?:(?<![\w./])|(?<=-[A-Za-z])){old}(?![\w.+-])", lambda _: conditions.workspace, text)

    def environment(self, conditions: Conditions) -> dict[str, str]:
        """What bubblewrap is started with."""
        env = {name: self.move(value, conditions) for name, value in conditions.env.items() if name[:3] != "LD_"}
        return env | {name: _JOBSERVER.sub("", value) for name, value in env.items() if name.endswith("MAKEFLAGS")}

    def _start(self, rerun: Prepared, stack: ExitStack) -> subprocess.Popen[bytes]:
        conditions, env = rerun.conditions, self.environment(rerun.conditions)
        with open(f"{rerun.own}/stdout", "wb") as stdout, open(f"{rerun.own}/stderr", "wb") as stderr:
            streams = {"stdin": subprocess.DEVNULL, "stdout": stdout, "stderr": stderr}
            child: subprocess.Popen[bytes] = subprocess.Popen(
                rerun.prefix + rerun.command, env=env, umask=conditions.umask, **streams
            )  # type: ignore[call-overload]
        stack.enter_context(child)
        stack.callback(child.kill)
        return child

    def _wait(self, child: subprocess.Popen[bytes], rerun: Prepared) -> str:
        """Wait for a rerun. Returns how it failed, or nothing if it succeeded."""
        try:
            if not child.wait(self.time_limit):
                return ""
        except subprocess.TimeoutExpired:
            return f"did not end within {self.time_limit:.0f} s"
        with open(f"{rerun.own}/stderr", "rb") as stderr:
            stderr.seek(max(os.fstat(stderr.fileno()).st_size - 300, 0))
            last_line = os.fsdecode(stderr.read()).strip().rpartition("\n")[2]
        return f"failed with status {child.returncode}{f' ({last_line})' if last_line else ''}"

    def _digests(self, rerun: Prepared) -> dict[str, str]:
        if not self._audited.products:
            return digests_of({STDOUT: f"{rerun.own}/stdout"})
        return digests_of({path: self._place(path, rerun) for path in self._audited.products})

    def _place(self, path: str, rerun: Prepared) -> str:
        absolute = self._audited.absolute(path)
        folder = max((folder for folder in rerun.writable if is_within(absolute, folder)), key=len)
        return f"{rerun.writable[folder]}/{absolute[len(folder) :]}"
