"""The runner that runs speculative actions on this machine, each in a private view."""

import os
import signal
import subprocess
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from stat import S_ISREG
from typing import BinaryIO

from xtrace.model.context import Context
from xtrace.prime.action import SpeculativeAction
from xtrace.prime.capacity import make_expendable, make_idle
from xtrace.prime.ipc_folder import WaitTerms
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.checks import check_faithful, hidden_from
from xtrace.prime.run.speculative_run import Attempt, SpeculativeRun
from xtrace.prime.run.standard_streams import StandardStreams
from xtrace.record.recorder import record
from xtrace.sandbox import bubblewrap
from xtrace.trace.decode import read_trace
from xtrace.trace.events import Op, Trace

_POLL_S = 0.02
# Two runs may share a core, and one that has guessed wrong may never end.
_PATIENCE_FACTOR, _LEAST_PATIENCE_S = 3, 0.25


class LocalRunner:
    """Runs speculative actions in bubblewrap. If that turns out not to work, it warns and gives up."""

    is_remote = False

    def __init__(
        self, env: dict[str, str], backend: str, has_spare_core: Callable[[], bool] | None, warn: Callable[[str], None]
    ) -> None:
        """Without `has_spare_core`, commands run at normal priority."""
        self._bwrap = bubblewrap.find_bubblewrap(env)
        self._backend, self._has_spare_core, self._warn = backend, has_spare_core, warn
        self._untried = threading.Lock()
        self.has_failed = False

    def check(self, action: SpeculativeAction, context: Context) -> None:
        """Any action can run here."""

    def run(self, speculation: SpeculativeRun) -> Attempt:
        assert speculation.streams
        self._allow_wait(speculation)
        with open(os.memfd_create("xtrace-log"), "r+b", buffering=0) as log:
            self._execute(speculation, speculation.streams, log)
            if not os.fstat(log.fileno()).st_size:
                self._try_bubblewrap()
                raise Wasted("it did not start")
            trace = read_trace(log)
            run = record(trace, speculation.context, speculation.streams.spool, same_inodes=True)
            if not (lacked := hidden_from(speculation, trace, run)):
                check_faithful(speculation, trace, run)
                _check_only_printed(trace, speculation.streams)
        return Attempt(run, lacked)

    def _allow_wait(self, speculation: SpeculativeRun) -> None:
        terms = WaitTerms(_PATIENCE_FACTOR * speculation.duration_s + _LEAST_PATIENCE_S)
        if self._has_spare_core:
            terms = terms._replace(primer=os.getpid()) if self._has_spare_core() else WaitTerms(patience_s=0)
        if speculation.claim:
            speculation.claim.allow_wait(terms)

    def _try_bubblewrap(self) -> None:
        if not self._untried.acquire(blocking=False):
            return
        if (failure := bubblewrap.trial_failure(self._bwrap, strict=True)) is not None:
            self.has_failed = True
            self._warn(f"the build is not primed: bubblewrap does not work here: {failure}")

    def _execute(self, speculation: SpeculativeRun, streams: StandardStreams, log: BinaryIO) -> None:
        with ExitStack() as cleanup:
            process = self._start(speculation, streams, log)
            cleanup.callback(_end, process)
            cleanup.callback(os.close, ended := os.pidfd_open(process.pid))
            while not streams.capture(ended, _POLL_S):
                speculation.check_wanted()
                self._allow_wait(speculation)

    def _start(self, speculation: SpeculativeRun, streams: StandardStreams, log: BinaryIO) -> "subprocess.Popen[bytes]":
        context, (stdin, stdout, stderr) = speculation.context, streams.ends
        env = context.action.env | {"PATH": os.path.dirname(self._bwrap)}
        view = bubblewrap.View(speculation.view.root, speculation.view.mounts, context.cwd, context.action.env)
        bwrap, *arguments = bubblewrap.traced_command(
            view,
            speculation.command,
            outer_env=env,
            log=log.fileno(),
            backend=self._backend,
            script=f"{speculation.folder}/command",
        )
        # bubblewrap waits for further arguments, so that its priority is set before it starts anything.
        waiting, start_signal = os.pipe()
        with open(waiting, "rb"), open(start_signal, "wb"):
            process = subprocess.Popen(
                [bwrap, "--args", str(waiting), *arguments],
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                pass_fds=(log.fileno(), waiting, *streams.others),
                env=env,
                umask=context.umask,
                process_group=0,
            )
            make_expendable(process.pid)
            if self._has_spare_core:
                make_idle(process.pid)
        return process


def _end(process: "subprocess.Popen[bytes]") -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def _check_only_printed(trace: Trace, streams: StandardStreams) -> None:
    """Raise Wasted if the run did more with a stream than write to it, which is all that a replay does."""
    files = {(stream.device, stream.inode) for stream in streams.descriptors[1:3] if S_ISREG(stream.mode)}
    for event in trace.events if files else ():
        opened = event.target and event.target.before
        if (opened and (opened.device, opened.inode) in files) or (
            event.op in (Op.FD_READ, Op.READ) and (event.device, event.inode) in files
        ):
            raise Wasted("it did more with its stdout or stderr than write to it")
