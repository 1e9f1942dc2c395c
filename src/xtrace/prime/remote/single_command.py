"""Remote execution of one command that has run here before. Its result goes to the cache, to be replayed from there."""

import tempfile
from dataclasses import replace

from xtrace.lookup.cache import Cache
from xtrace.lookup.outcomes import Miss
from xtrace.model.context import Context
from xtrace.model.digest import Digest
from xtrace.model.pathset import Entry, Kind
from xtrace.prime.action import RecordedCommand, SpeculativeAction
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.resolve import OverlayResolver
from xtrace.prime.run.speculative_run import ATTEMPTS, Runner, SpeculativeRun
from xtrace.prime.stored_outputs import load_results, ran_only_toolchain
from xtrace.record.run import Run

_STREAMS = ("null", "pipe", "pipe")


def execute_again(context: Context, last: Run, strong: Digest, runner: Runner, cache: Cache, folder: str) -> None:
    """Run a command on the executor and store its result.

    `strong` is that of the last run, and `folder` is for scratch files. Raises OSError or XtraceError.
    """
    if last.obstacles:
        raise Wasted(f"its last run could not be cached ({last.obstacles[0].reason})")
    action, extra_paths = _as_action(context, last), list[str]()
    if result := strong and load_results(cache.backing_store, [strong])[0]:  # The history knows less of a hit.
        action = action._replace(duration_ns=result.duration_ns, is_toolchain=ran_only_toolchain(result))
    runner.check(action, context)
    resolver = OverlayResolver(context.roots, cache.backing_store, {})
    for _ in range(ATTEMPTS):
        scratch = tempfile.mkdtemp(dir=folder)
        view = resolver.resolve(action, f"{scratch}/root", extra_paths)
        inside = replace(context, locate=view.locate, is_view_partial=True)
        found = cache.lookup(inside)
        if not isinstance(found, Miss):
            return
        run, lacked = runner.run(SpeculativeRun(inside, "", action, view, scratch, extra_paths))
        if not lacked:
            if not (stored := cache.store(run.context, run, found.state)):
                raise Wasted(stored.reason)
            return
        extra_paths += lacked
    raise Wasted("it needs too many files that its last run did not")


def _as_action(context: Context, last: Run) -> SpeculativeAction:
    """A whole command as an action.

    Unlike a step's speculative run, it is to find its old outputs wherever it looks for them.
    """
    outputs = [output.path for output in last.pathset.outputs]
    entries = [
        Entry(e.path, Kind.READ) if e.kind is Kind.MISS and e.path in outputs else e for e in last.pathset.entries
    ]
    command = RecordedCommand(context.action.argv, "", context.cwd, context.umask, "", _STREAMS)
    duration_ns = last.ended_ns - last.started_ns
    return SpeculativeAction("", "", command, duration_ns, entries, outputs, (), {}, {}, not last.sees_streams)
