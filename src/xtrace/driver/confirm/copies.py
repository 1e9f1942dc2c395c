"""Traced reruns of a command in copies of its workspace, which leave the user's files alone."""

import os
import subprocess
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.reproduce.factors import Conditions
from xtrace.audit.reproduce.rerun import Prepared, Reruns
from xtrace.audit.reproduce.snapshot import Snapshot
from xtrace.build.streams import JOINED
from xtrace.lookup.key.facts import has_joined_output
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.model.roots import Roots
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.standard_streams import StandardStreams
from xtrace.record.recorder import record
from xtrace.record.run import Run
from xtrace.trace.decode import read_trace
from xtrace.trace.native import launcher_path

_LAUNCHER = "/dev/xtrace"
# The clock that dates files moves in ticks, and must have passed the times of the copy before a run starts.
_TICK_S = 0.06
_POLL_S = 1


class Copies:
    """Makes copies of the workspace as it was before a run."""

    def __init__(self, run: Run, snapshot: Snapshot, backend: str, cleanup: ExitStack) -> None:
        self._context, self._backend, self._cleanup = run.context, backend, cleanup
        self._reruns = Reruns(AuditedRun(run), snapshot)

    def make(self, workspace: str, *, earlier: bool) -> "Copy":
        """A new copy, which appears at `workspace`. With `earlier` its files have older times."""
        old, files = self._context, {_LAUNCHER: launcher_path()}
        conditions = Conditions(old.action.env, old.umask, workspace, earlier_checkout=earlier, files=files)
        prepared = self._reruns.prepare(conditions, self._cleanup)
        move = partial(self._reruns.move, conditions=conditions)
        action = Action(
            prepared.command,
            cwd=move(old.cwd),
            env={name: move(value) for name, value in old.action.env.items()},
            inputs=map(move, old.action.inputs),
            outputs=map(move, old.action.outputs),
            ignore=map(move, old.action.ignore),
            pass_env=old.action.pass_env,
        )
        roots = Roots({name: move(folder) for name, folder in old.roots.folders.items()})
        context = replace(old, action=action, cwd=action.cwd, roots=roots, locate=partial(_locate, prepared))
        return Copy(context, prepared, self._reruns, self._backend)


class Copy:
    """One copy of the workspace, in which the command may be run more than once."""

    def __init__(self, context: Context, prepared: Prepared, reruns: Reruns, backend: str) -> None:
        self.context = context
        self._prepared, self._reruns, self._backend = prepared, reruns, backend

    def run(self) -> Run:
        """Run and record the command in this copy. Raises XtraceError if the command did not get to its end."""
        time.sleep(_TICK_S)
        with ExitStack() as cleanup:
            log = cleanup.enter_context(open(os.memfd_create("xtrace-log"), "r+b", buffering=0))
            streams = StandardStreams(_stream_shapes(self.context), (), self._prepared.own, cleanup)
            stdin, stdout, stderr = streams.ends
            tracer = [_LAUNCHER, "--bare", str(log.fileno()), self._backend, "--"]
            child = subprocess.Popen(
                [*self._prepared.prefix, *tracer, *self._prepared.command],
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                pass_fds=[log.fileno()],
                env=self._reruns.environment(self._prepared.conditions),
                umask=self.context.umask,
            )
            cleanup.enter_context(child)
            cleanup.callback(child.kill)
            cleanup.callback(os.close, ended := os.pidfd_open(child.pid))
            self._capture(streams, ended)
            if not os.fstat(log.fileno()).st_size:
                raise XtraceError("it could not be started in a copy of the workspace")
            return record(read_trace(log), self.context, streams.spool)

    def _capture(self, streams: StandardStreams, ended: int) -> None:
        deadline = time.monotonic() + self._reruns.time_limit
        try:
            while not streams.capture(ended, _POLL_S):
                if time.monotonic() > deadline:
                    raise XtraceError(f"it did not end within {self._reruns.time_limit:.0f} s")
        except Wasted as error:
            raise XtraceError(str(error)) from None


def _stream_shapes(context: Context) -> list[str]:
    """The kinds of standard streams that the first run had, since a program may print colours on a terminal."""
    shapes = {each.number: f"terminal {each.size}" for each in context.descriptors if each.terminal}
    return ["null", shapes.get(1, "pipe"), JOINED if has_joined_output(context) else shapes.get(2, "pipe")]


def _locate(prepared: Prepared, path: str) -> str:
    mount = max(
        (mount for mount in reversed(prepared.mounts) if is_within(path, mount.path)), key=lambda m: len(m.path)
    )
    return os.path.normpath(f"{mount.source.rstrip('/')}/{path[len(mount.path) :].lstrip('/')}")
