"""The course of one action: resolve it, look it up, claim it, run it, and store it under what it really saw."""

import re
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

from xtrace.build.environment import EnvironmentCipher
from xtrace.build.record import is_system_path
from xtrace.build.request import StepRequest
from xtrace.build.step_cache import context_of_step
from xtrace.lookup.cache import Cache
from xtrace.lookup.key.environment import MAKE_FLAGS
from xtrace.lookup.key.relocation import expand_roots
from xtrace.lookup.key.weak import make_key
from xtrace.lookup.outcomes import Miss
from xtrace.lookup.result import Result
from xtrace.model.context import Context
from xtrace.model.host import Host
from xtrace.model.pathset import Kind
from xtrace.prime.action import RecordedCommand, SpeculativeAction
from xtrace.prime.ipc_folder import IpcFolder
from xtrace.prime.outcomes import ActionOutcome, ActionStatus, Wasted
from xtrace.prime.run.resolve import OverlayResolver
from xtrace.prime.run.speculative_run import ATTEMPTS, Runner, SpeculativeRun
from xtrace.prime.run.standard_streams import StandardStreams
from xtrace.record.run import Run
from xtrace.sandbox.scratch import remove_tree

_JOBSERVER = re.compile(r" ?--jobserver-(auth|fds)=\S*")
# The system's are never copied into a view, and one C++ header brings hundreds.
_SYSTEM_LIMIT, _OTHER_LIMIT = 1000, 64


class NewInputs:
    """Files that one run newly needed, such as an added header. Later runs get them from the start."""

    def __init__(self) -> None:
        self._system: dict[str, None] = {}
        self._others: dict[str, None] = {}
        self._lock = threading.Lock()

    @property
    def paths(self) -> list[str]:
        """The latest. They are absolute."""
        with self._lock:
            return [*list(self._system)[-_SYSTEM_LIMIT:], *list(self._others)[-_OTHER_LIMIT:]]

    def add(self, paths: Iterable[str]) -> None:
        with self._lock:
            for path in paths:
                (self._system if is_system_path(path) else self._others)[path] = None

    def add_reads(self, action: SpeculativeAction, run: Run) -> None:
        """Add the system files that a local run read.

        It sees them all, whereas a remote one finds one at each attempt.
        """
        new = set(run.pathset.entries).difference(action.entries)
        self.add(path for path, kind, _ in new if kind is Kind.READ and is_system_path(path))


class Speculator:
    """Takes one action from its record to a stored result. Safe to share between threads."""

    def __init__(
        self,
        build: Context,
        cache: Cache,
        ipc: IpcFolder,
        results: Mapping[str, Result],
        is_cancelled: Callable[[], bool],
    ) -> None:
        self.resolver = OverlayResolver(build.roots, cache.backing_store, results)
        self._build, self._cache, self._ipc, self._is_cancelled = build, cache, ipc, is_cancelled
        self._cipher = EnvironmentCipher(build)
        self._new_inputs = NewInputs()

    def speculate(self, action: SpeculativeAction, runner: Runner) -> ActionOutcome:
        outcome = ActionOutcome(ActionStatus.UNRESOLVED)
        with ExitStack() as claimed:
            try:
                for outcome in self._stages(action, runner, claimed):
                    self._ipc.event_log.note_outcome(action.id, outcome)
            except Exception as error:  # A record may hold anything, and a failed guess must not disturb the build.
                self._ipc.event_log.note_outcome(action.id, outcome._replace(error=str(error)))
        return outcome

    def _stages(self, action: SpeculativeAction, runner: Runner, claimed: ExitStack) -> Iterator[ActionOutcome]:
        if (env := self._cipher.decrypt(action.command.environment)) is None:
            yield ActionOutcome(ActionStatus.ENVIRONMENT_CHANGED)
            return
        self.resolver.check(action)
        claim, extra_paths = None, self._new_inputs.paths
        for _ in range(ATTEMPTS):
            with ExitStack() as cleanup:
                cleanup.callback(remove_tree, folder := tempfile.mkdtemp(dir=self._ipc.folder))
                streams = StandardStreams(action.command.streams, self._build.descriptors, folder, cleanup)
                program, context = self._step(action.command, env, streams)
                # Most of the cost is in the view, and a serial build overtakes half of its actions.
                if not claim and self._ipc.is_taken(weak := make_key(context, self._cache.memo).weak):
                    yield ActionOutcome(ActionStatus.OVERTAKEN, weak)
                    return
                view = self.resolver.resolve(action, f"{folder}/root", extra_paths)
                found = self._cache.lookup(context := replace(context, locate=view.locate, is_view_partial=True))
                if not isinstance(found, Miss):
                    yield ActionOutcome(ActionStatus.WOULD_HIT, found.weak, found.strong)
                    return
                if not (claim := claim or claimed.enter_context(self._ipc.claim_for_speculation(found.weak))):
                    yield ActionOutcome(ActionStatus.OVERTAKEN, found.weak)
                    return
                yield ActionOutcome(ActionStatus.STARTED, found.weak)
                runner.check(action, context)
                speculation = SpeculativeRun(
                    context, program, action, view, folder, extra_paths, streams, claim, self._is_cancelled
                )
                run, lacked = runner.run(speculation)
                if not lacked:
                    stored = self._cache.store(run.context, run, found.state)
                    if not (strong := stored.report.strong):
                        raise Wasted(stored.reason)
                    claim.is_kept = True
                    self._new_inputs.add_reads(action, run)
                    yield ActionOutcome(ActionStatus.STORED, found.weak, strong, runner.is_remote)
                    return
            extra_paths += lacked
            self._new_inputs.add(lacked)
        raise Wasted("it needs too many files that its last run did not")

    def _step(self, command: RecordedCommand, env: dict[str, str], streams: StandardStreams) -> tuple[str, Context]:
        """The program and the context that the real step will have."""
        program, cwd, *argv = (
            expand_roots(text, self._build.roots) for text in (command.program, command.cwd, *command.argv)
        )
        env, descriptors = _without_jobserver(env), streams.descriptors
        step = StepRequest(0, 0, 0, program, "", argv, env, cwd, command.umask, descriptors, Host.current(), None)
        return program, context_of_step(self._build, step)


def _without_jobserver(env: dict[str, str]) -> dict[str, str]:
    """An environment without make's jobserver, which was the last build's."""
    return env | {name: _JOBSERVER.sub("", env[name]) for name in MAKE_FLAGS if name in env}
