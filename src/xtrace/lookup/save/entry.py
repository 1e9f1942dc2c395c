"""Turning a run into a result and the strong fingerprint that it belongs under."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.strong import files_key, strong_key
from xtrace.lookup.key.weak import WeakKey
from xtrace.lookup.last_run import LastRun
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.originals import Originals
from xtrace.lookup.observe.rewind import RewoundDisk
from xtrace.lookup.relax.compiler_text import find_compiler_text
from xtrace.lookup.relax.reduce import reduce_run
from xtrace.lookup.relax.tool_caches import without_tool_caches
from xtrace.lookup.result import Result
from xtrace.lookup.save.collect import Collector
from xtrace.lookup.save.leaks import LeakFinder
from xtrace.model.digest import Blob, Digest, Opener
from xtrace.model.pathset import Kind
from xtrace.model.reasons import Reason
from xtrace.record.fs.states import read_state
from xtrace.record.run import Run

_CACHE_FILES_HINTED = 16
_OBSTACLES_OF_A_REASON = 10


class CacheEntry(NamedTuple):
    """All that is stored for one run."""

    strong: Digest
    candidate: Candidate
    result: Result
    blob_openers: Mapping[Blob, Opener]
    last_run: LastRun
    pins: Sequence[str]
    run: Run
    """As it is stored, without what `reduce_run` leaves out."""
    disk: RewoundDisk


def check_storable(run: Run, key: WeakKey, weak_before: Digest | None, *, keeps_failure: bool = False) -> None:
    """Raise NotStorable if the run must not be stored. `key` is from after the run."""
    if run.obstacles:
        raise NotStorable(run.obstacles[0].reason, run.obstacles[0].detail)
    if run.returncode and not keeps_failure:
        raise _failed(run)
    if weak_before is None:
        unsure = _wrote_declared_input(run) or key.inputs_changed_ns > run.started_ns
    else:
        unsure = key.weak != weak_before and not _wrote_declared_input(run)
    if unsure:
        raise NotStorable(Reason.INPUT_CHANGED, "a declared input changed while the command ran, or since")
    kept, _ = without_tool_caches(run)
    if log := _shared_log(kept):
        raise _appended(log)
    if path := _updated_under_a_lock(kept):
        raise NotStorable(
            Reason.OUTPUT_CHANGED, f"{path} was updated under a lock, whose next holder may have changed it"
        )


def _updated_under_a_lock(run: Run) -> str:
    """A file that the run rewrote while it held a lock, if any.

    Whoever waits for the lock is woken at once, and may write before the run is seen to have ended.
    """
    if all(lock.is_name for lock in run.locks):
        return ""
    written = {output.path for output in run.pathset.outputs} - {lock.path for lock in run.locks}
    return next((path for path, kind, _ in run.pathset.entries if kind == Kind.READ and path in written), "")


def all_obstacles(run: Run, first: NotStorable) -> list[str]:
    """The run's obstacles, a few of each reason, so that the user need not remove one to learn of the next."""
    texts = [str(first), *(f"{reason}: {detail}" for reason, detail, _ in run.obstacles)]
    if run.returncode:
        texts.append(str(_failed(run)))
    if log := _shared_log(without_tool_caches(run)[0]):
        texts.append(str(_appended(log)))
    by_reason: dict[str, list[str]] = {}
    for text in dict.fromkeys(texts):
        by_reason.setdefault(text.partition(":")[0], []).append(text)
    return [text for texts in by_reason.values() for text in texts[:_OBSTACLES_OF_A_REASON]]


def _failed(run: Run) -> NotStorable:
    return NotStorable(Reason.FAILED, f"the command ended with status {run.returncode}")


def _appended(log: str) -> NotStorable:
    return NotStorable(
        Reason.APPEND, f"{log} was appended to, as others may do meanwhile; if none does, give it to --output"
    )


def make_entry(run: Run, weak: Digest, memo: DigestMemo, originals: Originals) -> CacheEntry:
    """Read the outputs and work out the strong fingerprint. Raises NotStorable."""
    context, reduced = run.context, reduce_run(run)
    # Only the toolchain is known not to look at its streams, and the same goes for its variables.
    finder = LeakFinder(context, reads_variables=run.sees_streams, variables=run.pathset.variables)
    collector = Collector(reduced.run, finder)
    result = collector.collect()
    if Facts.LOCATION in finder.facts:
        second = LeakFinder(context, reads_variables=run.sees_streams)
        if text := find_compiler_text(reduced.run, result, collector.blob_openers, second):
            finder, result = second, result._replace(rooted_text=text)
    disk = RewoundDisk(run, memo, originals)
    observed = disk.observe(reduced.candidate())
    if run.knows_location:
        finder.facts |= Facts.LOCATION
    finder.search_inputs(observed, disk)
    facts = _stream_facts(run, collector) | finder.facts
    observed = observed._replace(candidate=observed.candidate.with_facts(facts))
    last_run = LastRun.of(observed, context, (*rewritten_paths(run), *_cache_files_sought(run)))
    strong = strong_key(weak, observed, context)
    return CacheEntry(
        strong,
        observed.candidate,
        result._replace(
            facts=facts,
            locks=tuple(reduced.run.locks),
            returncode=run.returncode,
            files=files_key(weak, observed, context),
        ),
        collector.blob_openers,
        last_run,
        observed.pins,
        reduced.run,
        disk,
    )


def _stream_facts(run: Run, collector: Collector) -> Facts:
    facts = Facts.DESCRIPTORS | Facts.TERMINAL if run.sees_streams else Facts.NONE
    if run.sees_streams and run.left_stdin_alone:
        facts |= Facts.ANY_STDIN
    if collector.streams_used:
        facts |= Facts.TERMINAL
    # One joined stream cannot be told apart again, and the order between two separate ones is not exact.
    if collector.is_mixed or collector.streams_used > 1:
        facts |= Facts.JOINED_OUTPUT
    return facts


def rewritten_paths(run: Run) -> tuple[str, ...]:
    outputs = {output.path for output in run.pathset.outputs}
    return tuple(entry.path for entry in run.pathset.entries if entry.path in outputs and entry.kind == Kind.READ)


def _cache_files_sought(run: Run) -> list[str]:
    """The files that the run missed and then made in a tool's cache.

    The next run will find them, and may read and rewrite them. Bytecode is too plentiful, and seldom rewritten.
    """
    prefixes = tuple(f"{folder}/" for folder in run.tool_caches if not folder.endswith("/__pycache__"))
    missed = {path for path, kind, _ in run.pathset.entries if kind == Kind.MISS and path.startswith(prefixes)}
    return [output.path for output in run.pathset.outputs if output.path in missed][:_CACHE_FILES_HINTED]


def _shared_log(run: Run) -> str | None:
    """A file that the run appended to, as others may. A result would hold their lines, and a replay would lose some."""
    context = run.context
    for rooted in (path for path, effect in run.effects.items() if effect.appended):
        path = context.roots.absolute(rooted)
        state = read_state(context.place_of(path))
        if state and state.size and not context.matcher(context.action.outputs)(path):
            return rooted
    return None


def _wrote_declared_input(run: Run) -> bool:
    context = run.context
    if not context.action.inputs:
        return False
    is_declared = context.matcher(context.action.inputs)
    return any(is_declared(context.roots.absolute(output.path)) for output in run.pathset.outputs)
