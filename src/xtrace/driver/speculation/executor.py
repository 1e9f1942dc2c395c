"""`--executor` for one command: a miss runs on a Remote Execution service if it can, and here if not."""

from contextlib import closing

from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.messages import describe
from xtrace.driver.remotes import executor_of
from xtrace.history.entry import HistoryEntry
from xtrace.model.errors import XtraceError
from xtrace.prime.remote.runner import NORMAL_PRIORITY, RemoteRunner
from xtrace.prime.remote.single_command import execute_again
from xtrace.sandbox.scratch import own_scratch


def run_to_repeat(call: Call) -> HistoryEntry | None:
    """The command's last good run here, which tells what to send. None if the command must run here."""
    if call.request.nested or call.settings.cache_mode != "read-write":
        return None
    return next((entry for entry in call.history.entries() if _is_same_command(entry, call)), None)


def execute(call: Call, last: HistoryEntry) -> bool:
    """Run the command on the executor. Returns whether its result is now in the cache."""
    try:
        _execute(call, last)
    except (OSError, XtraceError) as error:
        if not call.warnings:
            call.warn(f"running here, not on the executor: {describe(error)}")
        return False
    return True


def _is_same_command(entry: HistoryEntry, call: Call) -> bool:
    return (list(entry.argv), entry.cwd, entry.returncode) == (list(call.command), call.cwd, 0)


def _execute(call: Call, last: HistoryEntry) -> None:
    settings = call.settings
    with own_scratch(f"{settings.dir}/priming") as folder:
        platform, cache = dict(settings.executor_platform), caches.open_cache(settings)
        runner = RemoteRunner(executor_of(settings), platform, NORMAL_PRIORITY, settings.dir, call.warn)
        with closing(runner):
            execute_again(call.context(), call.history.load(last), last.result.strong or "", runner, cache, folder)
