"""The course of one action: resolve it, look it up, claim it, run it, and store it under what it really saw."""

import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace

from xtrace.build.environment import EnvironmentSeal
from xtrace.build.prime.action import Command, Speculative
from xtrace.build.prime.board import Board
from xtrace.build.prime.news import News
from xtrace.build.prime.outcomes import Fate, Outcome, Wasted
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
from xtrace.lookup.weak import make_key
from xtrace.record.context import Context
from xtrace.sandbox.scratch import remove_tree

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
        self._news = News()

    def speculate(self, action: Speculative, runner: Runner) -> Outcome:
        outcome = Outcome(Fate.UNRESOLVED)
        with ExitStack() as claimed:
            try:
                for outcome in self._stages(action, runner, claimed):
                    self._board.ledger.note_outcome(action.id, outcome)
            except Exception as error:  # A record may hold anything, and no guess is worth more than silence.
                self._board.ledger.note_outcome(action.id, outcome._replace(trouble=str(error)))
        return outcome

    def _stages(self, action: Speculative, runner: Runner, claimed: ExitStack) -> Iterator[Outcome]:
        if (env := self._seal.open(action.command.environment)) is None:
            yield Outcome(Fate.ENVIRONMENT_CHANGED)
            return
        self.resolver.check(action)
        claim, also = None, self._news.paths
        for _ in range(ATTEMPTS):
            with ExitStack() as cleanup:
                cleanup.callback(remove_tree, folder := tempfile.mkdtemp(dir=self._board.folder))
                plumbing = Plumbing(action.command.streams, self._build.descriptors, folder, cleanup)
                program, context = self._step(action.command, env, plumbing)
                # Most of the cost is in the view, and a serial build overtakes half of its actions.
                if not claim and self._board.is_taken(weak := make_key(context, self._cache.memo).weak):
                    yield Outcome(Fate.OVERTAKEN, weak)
                    return
                view = self.resolver.resolve(action, f"{folder}/root", also)
                found = self._cache.lookup(context := replace(context, locate=view.locate))
                if not isinstance(found, Miss):
                    yield Outcome(Fate.WOULD_HIT, found.weak, found.strong)
                    return
                if not (claim := claim or claimed.enter_context(self._board.claim_for_twin(found.weak))):
                    yield Outcome(Fate.OVERTAKEN, found.weak)
                    return
                yield Outcome(Fate.STARTED, found.weak)
                runner.check(action, context)
                twin = Twin(context, program, action, view, folder, also, plumbing, claim, self._is_cancelled)
                run, lacked = runner.run(twin)
                if not lacked:
                    stored = self._cache.store(run.context, run, found.state)
                    if not (strong := stored.report.strong):
                        raise Wasted(stored.reason)
                    claim.keep()
                    self._news.add_reads(action, run)
                    yield Outcome(Fate.STORED, found.weak, strong, runner.is_remote)
                    return
            also += lacked
            self._news.add(lacked)
        raise Wasted("it needs too many files that its last run did not")

    def _step(self, command: Command, env: dict[str, str], plumbing: Plumbing) -> tuple[str, Context]:
        """The program and the context that the real step will have."""
        program, cwd, *argv = (place(text, self._build.roots) for text in (command.program, command.cwd, *command.argv))
        env, streams = _without_jobserver(env), plumbing.descriptors
        step = Question(0, 0, 0, program, "", argv, env, cwd, command.umask, streams, None)
        return program, context_of_step(self._build, step)


def _without_jobserver(env: dict[str, str]) -> dict[str, str]:
    """It was the last build's."""
    return env | {name: _JOBSERVER.sub("", env[name]) for name in MAKE_FLAGS if name in env}
