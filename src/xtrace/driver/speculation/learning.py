"""Generating a build's speculative actions, once the user no longer waits."""

import os
from contextlib import suppress
from functools import partial

from xtrace.build.record import BuildRecord
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.speculation.detach import detach
from xtrace.prime.plan.learn import BuildSummary, learn
from xtrace.prime.plan.records import Keys
from xtrace.record.run import Run
from xtrace.settings.table import Settings
from xtrace.store.locks import locked, try_lock
from xtrace.store.protocol import StoreError

_LOCK_TIMEOUT_S = 30


def learn_later(call: Call, run: Run, strong: str | None, build: BuildRecord) -> None:
    """Generate the actions after the reply.

    The lock is taken now, so that the primer of a build that follows at once waits for the actions.
    """
    settings, summary = call.settings, BuildSummary(run, strong, build)
    if settings.cache_mode == "read-only":
        return
    with suppress(OSError):
        lock = os.open(_lock_path(settings, Keys.of(summary.run.context)), os.O_RDWR | os.O_CREAT, 0o666)
        call.later(partial(os.close, lock))
        try_lock(lock)
        work = partial(_learn, settings, summary)
        # A launcher waits for its private Python to end.
        call.later(partial(detach, work, lock) if call.private and not settings.remote else work)


def await_learning(settings: Settings, keys: Keys) -> None:
    with suppress(OSError), locked(_lock_path(settings, keys), _LOCK_TIMEOUT_S):
        pass


def _learn(settings: Settings, summary: BuildSummary) -> None:
    with suppress(StoreError):  # The next build is only not primed, and this one has told of the store's trouble.
        learn(summary, caches.open_cache(settings), settings.element, trust_remotes=settings.prime_from_remote)


def _lock_path(settings: Settings, keys: Keys) -> str:
    """The file to lock while a checkout's actions are generated. Checkouts share a few, so none needs cleaning up."""
    os.makedirs(folder := f"{settings.dir}/priming", exist_ok=True)
    return f"{folder}/{keys.latest[0]}.lock"
