"""The runner that sends speculative actions to a Remote Execution service."""

import io
import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from stat import S_IMODE

from xtrace.lookup.observe.table import SharedTable
from xtrace.model.context import Context
from xtrace.prime.action import SpeculativeAction
from xtrace.prime.ipc_folder import WaitTerms
from xtrace.prime.outcomes import Wasted
from xtrace.prime.remote.portability import (
    check_links_unseen,
    check_portable,
    check_sendable,
    usual_mode,
)
from xtrace.prime.remote.result_import import record_here
from xtrace.prime.remote.worker_input import LOG, SPOOL, Sha256Memo, WorkerInput
from xtrace.prime.run.checks import check_faithful
from xtrace.prime.run.speculative_run import Attempt, SpeculativeRun
from xtrace.reapi.merkle import File, Folder, Node, Symlink
from xtrace.sandbox.scratch import remove_tree
from xtrace.store.address import Remote
from xtrace.store.remote.transport import RemoteError
from xtrace.trace.decode import read_trace

NORMAL_PRIORITY, LOW_PRIORITY = 0, 100

_LIMIT_FACTOR, _LEAST_LIMIT_S = 20, 60
_PATIENCE_FACTOR, _LEAST_PATIENCE_S = 1.5, 0.2
# Longer than a tick of the clock that stamps files.
_TICK_S = 0.011


class RemoteRunner:
    """Runs speculative actions on a Remote Execution service. If the service fails, it warns and gives up."""

    is_remote = True

    def __init__(
        self, remote: Remote, platform: Mapping[str, str], priority: int, store_folder: str, warn: Callable[[str], None]
    ) -> None:
        """Raises RemoteError."""
        try:
            from xtrace.prime.remote.executor import Executor
        except ImportError as error:
            raise RemoteError("needs gRPC: reinstall xtrace with its extra, xtrace-sandbox[grpc]") from error
        self._executor, self._name, self._warn = Executor(remote, platform, priority), remote.name, warn
        self._memo = Sha256Memo(SharedTable(f"{store_folder}/memo"))
        self.has_failed = False

    def check(self, action: SpeculativeAction, context: Context) -> None:
        check_sendable(action, context)

    def run(self, speculation: SpeculativeRun) -> Attempt:
        try:
            return self._run(speculation)
        except RemoteError as error:
            if not self.has_failed:
                self.has_failed = True
                self._warn(f"the executor {self._name} {error}; going on without it")
            raise

    def close(self) -> None:
        self._executor.close()

    def _run(self, speculation: SpeculativeRun) -> Attempt:
        started_ns = time.time_ns()
        time.sleep(_TICK_S)  # From here on, a change to an input shows as one during the run.
        sent = WorkerInput(speculation, self._memo, allows_absolute_links=self._executor.allows_absolute_links)
        outputs = self._execute(speculation, sent)
        log, spool = outputs.pop(LOG, None), outputs.pop(SPOOL, None)
        if not isinstance(log, File) or not isinstance(spool, File) or not log.digest.size:
            raise RemoteError("cannot run the tracer: its workers must make the input root `/`, and allow ptrace")
        self._executor.download(log.digest, f"{speculation.folder}/log")
        self._executor.download(spool.digest, f"{speculation.folder}/spool")
        self._download_outputs(speculation, sent, outputs)
        with (
            open(f"{speculation.folder}/log", "rb") as log_file,
            open(f"{speculation.folder}/spool", "rb") as spool_file,
        ):
            trace = replace(read_trace(log_file), started_ns=started_ns, ended_ns=time.time_ns())
            run = record_here(speculation, trace, io.BytesIO(spool_file.read()), sent.before)
            if not (lacked := sent.lacked(run)) and not run.returncode and not run.obstacles:
                check_faithful(speculation, trace, run)
                check_portable(speculation, trace, run, outputs)
                check_links_unseen(sent.rewritten_links, trace, run, outputs)
        return Attempt(run, lacked)

    def _execute(self, speculation: SpeculativeRun, sent: WorkerInput) -> dict[str, Node]:
        def watch(has_begun: bool) -> None:
            speculation.check_wanted()
            if has_begun and speculation.claim:  # Nobody should wait for an action that is still queued.
                speculation.claim.allow_wait(WaitTerms(_PATIENCE_FACTOR * speculation.duration_s + _LEAST_PATIENCE_S))

        speculation.check_wanted()
        limit_s = _LIMIT_FACTOR * speculation.duration_s + _LEAST_LIMIT_S
        outputs = self._executor.execute(sent.command, sent.root, limit_s, watch)
        return {os.path.normpath(os.path.join(speculation.context.cwd, path)): node for path, node in outputs.items()}

    def _download_outputs(self, speculation: SpeculativeRun, sent: WorkerInput, outputs: Mapping[str, Node]) -> None:
        """Download a worker's outputs into the view, and only at the places that were asked for."""
        root, umask = speculation.view.root, speculation.context.umask
        for path in outputs:
            if path not in sent.outputs and not isinstance(outputs.get(os.path.dirname(path)), Folder):
                raise Wasted(f"the worker sent {path}, which was not asked for")
        for path in sent.outputs:
            remove_tree(root + path)
        for path, node in sorted(outputs.items()):
            if isinstance(node, Symlink):
                os.symlink(node.target, root + path)
                continue
            if isinstance(node, File):
                self._executor.download(node.digest, root + path)
            else:
                os.mkdir(root + path)
            old = sent.before.get(path)
            os.chmod(
                root + path,
                S_IMODE(old.mode) if old else usual_mode(isinstance(node, Folder) or node.executable, umask),
            )
