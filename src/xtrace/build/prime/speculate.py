"""The course of one action: resolve it, look it up, claim it, run it, and store it under what it really saw."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from xtrace.build.environment import EnvironmentSeal
from xtrace.build.prime.action import Speculative
from xtrace.build.prime.board import Board
from xtrace.build.prime.outcomes import Fate, Outcome
from xtrace.build.prime.plumbing import Plumbing
from xtrace.build.prime.resolve import Resolver
from xtrace.build.prime.twin import ATTEMPTS, Runner, Twin
from xtrace.build.question import Question
from xtrace.build.steps import context_of_step
from xtrace.lookup.cache import Cache
from xtrace.lookup.environment import MAKE_FLAGS
from xtrace.lookup.outcomes import Miss
from xtrace.lookup.relocation import place
from xtrace.lookup.result import Result
from xtrace.model.errors import XtraceError
from xtrace.record.context import Context
from xtrace.sandbox.scratch import remove_tree

_SHARED_LESSON_LIMIT = 64
_JOBSERVER = re.compile(r" ?--jobserver-(auth|fds)=\S*")


class Speculator:
    """Safe to share between threads."""

    def __init__(
        self,
        build: Context,
        cache: Cache,
        board: Board,
        results: Mapping[str, Result],
        is_cancelled: Callable[[], bool],
    ) -> None:
        self.resolver = Resolver(build.roots, cache.backing_store, results)
        self._build, self._cache, self._board, self._is_cancelled = build, cache, board, is_cancelled
        self._seal = EnvironmentSeal(build)
        self._lacked: list[str] = []
        """A header that one action has come to include, others will."""

    def speculate(self, action: Speculative, runner: Runner) -> Outcome:
        outcome = Outcome(Fate.UNRESOLVED)
        with ExitStack() as claimed:
            try:
                for outcome in self._stages(action, runner, claimed):
                    self._board.ledger.note_outcome(action.id, outcome)
            except (OSError, XtraceError, ValueError):
                self._board.ledger.note_outcome(action.id, outcome)
        return outcome

    def _stages(self, action: Speculative, runner: Runner, claimed: ExitStack) -> Iterator[Outcome]:
        if (env := self._seal.open(action.command.environment)) is None:
            yield Outcome(Fate.ENVIRONMENT_CHANGED)
            return
        self.resolver.check_sources(action)
        claim, also = None, self._lacked[-_SHARED_LESSON_LIMIT:]
        for _ in range(ATTEMPTS):
            with self._twin(action, env, also) as twin:
                found = self._cache.lookup(twin.context)
                if not isinstance(found, Miss):
                    yield Outcome(Fate.WOULD_HIT, found.weak, found.strong)
                    return
                if not (claim := claim or claimed.enter_context(self._board.claim_for_twin(found.weak))):
                    yield Outcome(Fate.OVERTAKEN, found.weak)
                    return
                yield Outcome(Fate.STARTED, found.weak)
                run, lacked = runner.run(twin._replace(claim=claim))
                if not lacked:
                    stored = self._cache.store(run.context, run, found.state)
                    if strong := stored.report.strong:
                        claim.keep()
                        yield Outcome(Fate.STORED, found.weak, strong, runner.is_remote)
                    return
            also += lacked
            self._lacked += [path for path in lacked if path not in self._lacked]

    @contextmanager
    def _twin(self, action: Speculative, env: dict[str, str], also: list[str]) -> Iterator[Twin]:
        command, roots = action.command, self._build.roots
        with ExitStack() as cleanup:
            cleanup.callback(remove_tree, folder := tempfile.mkdtemp(dir=self._board.folder))
            view = self.resolver.resolve(action, f"{folder}/root", also)
            plumbing = Plumbing(command.streams, self._build.descriptors, folder, cleanup)
            program, cwd, *argv = (place(text, roots) for text in (command.program, command.cwd, *command.argv))
            step = Question(
                0, 0, 0, program, "", argv, _without_jobserver(env), cwd, command.umask, plumbing.descriptors, None
            )
            context = replace(context_of_step(self._build, step), locate=view.locate)
            yield Twin(context, program, action, view, folder, also, plumbing, is_cancelled=self._is_cancelled)


def _without_jobserver(env: dict[str, str]) -> dict[str, str]:
    """It was the last build's."""
    return env | {name: _JOBSERVER.sub("", env[name]) for name in MAKE_FLAGS if name in env}
