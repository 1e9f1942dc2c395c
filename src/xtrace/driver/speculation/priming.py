"""`xtrace build --prime`: starting the primer. It is forked from a warm server, so that it is not late."""

import os
import select
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.messages import describe
from xtrace.driver.remotes import executor_of
from xtrace.driver.speculation.detach import detach
from xtrace.driver.speculation.learning import await_learning
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.prime.capacity import IdleRoom, SpareCores, make_self_nice, make_session_idle, ticks_of_tree
from xtrace.prime.ipc_folder import IpcFolder
from xtrace.prime.plan import records
from xtrace.prime.primer import Primer, RunnerPool
from xtrace.prime.quota import QuotaRoom, find_quota
from xtrace.prime.run.local import LocalRunner
from xtrace.prime.run.standard_streams import reserve_numbers
from xtrace.sandbox.bubblewrap import find_bubblewrap
from xtrace.sandbox.scratch import make_scratch, remove_tree, sweep
from xtrace.server.wire import Launch
from xtrace.settings.table import Settings
from xtrace.store.remote.transport import RemoteError

_REMOTE_JOBS = 64


def start_primer(call: Call, launch: Launch) -> None:
    """Have the primer start once the launcher has its reply."""
    settings = call.settings
    if not launch.steps:
        call.warn("nothing is primed, since steps are not cached in the sandbox or with --no-cache")
        return
    try:
        if settings.cache_mode != "read-write":
            raise XtraceError(f"cache-mode is {settings.cache_mode}")
        if not settings.executor:
            find_bubblewrap(call.request.env)
        call.after_reply.callback(os.close, launcher := os.pidfd_open(call.request.pid))
        ipc = IpcFolder(os.path.realpath(make_scratch(f"{settings.dir}/priming", call.request.pid)))
    except (OSError, XtraceError) as error:
        call.warn(f"the build is not primed: {describe(error)}")
        return
    work = partial(_run_primer, settings, call.context(), ipc, launcher)
    call.later(lambda: detach(work, launcher, afresh="grpc" in sys.modules))  # gRPC does not survive a fork.
    call.state.priming_folder = ipc.folder


def _run_primer(settings: Settings, build: Context, ipc: IpcFolder, launcher: int) -> None:
    try:
        launcher = reserve_numbers(build.descriptors, launcher)
        _prime(settings, build, ipc, launcher)
    except Exception as error:
        ipc.event_log.note_warning(f"priming stopped: {describe(error)}")
    select.select([launcher], [], [])  # The server reads the IPC folder until then.
    remove_tree(ipc.folder)
    sweep(os.path.dirname(ipc.folder))


def _prime(settings: Settings, build: Context, ipc: IpcFolder, launcher: int) -> None:
    if settings.prime_priority == "idle":
        make_session_idle()
        if not settings.executor:  # There a moment's work here saves seconds.
            make_self_nice()
    cache, keys = caches.new_cache(settings), records.Keys.of(build)
    await_learning(settings, keys)
    actions = records.load(cache.backing_store, keys, build.roots, trust_remotes=settings.prime_from_remote)
    ipc.event_log.note_plan(len(actions))
    if actions:
        pools = _local_pool(settings, build, ipc), _remote_pool(settings, ipc)
        Primer(build, cache, ipc, actions, launcher).run(*pools)


def _local_pool(settings: Settings, build: Context, ipc: IpcFolder) -> RunnerPool | None:
    cores = len(os.sched_getaffinity(0))
    limit = min(settings.prime_jobs or cores, cores) if settings.executor else settings.prime_jobs or cores
    runner = partial(LocalRunner, build.action.env, settings.backend, warn=ipc.event_log.note_warning)
    with suppress(XtraceError):
        if settings.prime_priority == "normal":
            return RunnerPool(runner(None), lambda running: running < limit)
        spare = SpareCores(os.getpid())
        return RunnerPool(runner(spare.any), _within_quota(IdleRoom(limit, spare.count), cores))
    return None


def _within_quota(has_room: Callable[[int], bool], cores: int) -> Callable[[int], bool]:
    if not (quota := find_quota(cores)):
        return has_room
    has_quota = QuotaRoom(quota, lambda: ticks_of_tree(os.getpid()) / os.sysconf("SC_CLK_TCK"))
    return lambda running: has_quota(running) and has_room(running)


def _remote_pool(settings: Settings, ipc: IpcFolder) -> RunnerPool | None:
    if not settings.executor:
        return None
    from xtrace.prime.remote.runner import LOW_PRIORITY, RemoteRunner

    try:
        platform = dict(settings.executor_platform)
        runner = RemoteRunner(executor_of(settings), platform, LOW_PRIORITY, settings.dir, ipc.event_log.note_warning)
    except RemoteError as error:
        ipc.event_log.note_warning(f"the executor {error}; going on without it")
        return None
    return RunnerPool(runner, lambda running: running < (settings.prime_jobs or _REMOTE_JOBS))
