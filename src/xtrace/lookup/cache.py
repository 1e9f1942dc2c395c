"""The cache: two-phase lookup, and storing."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import BinaryIO, Self
from weakref import WeakKeyDictionary

from xtrace.lookup.augment import Search
from xtrace.lookup.candidate import Candidate, Facts
from xtrace.lookup.disk import Disk
from xtrace.lookup.explain import Explanation
from xtrace.lookup.last_run import LastRun
from xtrace.lookup.memo import DigestMemo
from xtrace.lookup.originals import note_originals
from xtrace.lookup.outcomes import Found, Hit, Miss, Report, Restorer, Stored
from xtrace.lookup.plan import Obstruction, Planner
from xtrace.lookup.policy import Mode, Policy
from xtrace.lookup.refusal import Refusal
from xtrace.lookup.replay import replay
from xtrace.lookup.seal import check_storable, rewritten_paths, seal
from xtrace.lookup.shelf import Shelf
from xtrace.lookup.strong import strong_key
from xtrace.lookup.verify import differences
from xtrace.lookup.weak import Key, make_key
from xtrace.model.action import Action, PathLike
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset
from xtrace.record.context import Context
from xtrace.record.run import Run
from xtrace.record.tracing import trace
from xtrace.store.protocol import Store, StoreError
from xtrace.store.tiers import open_store

_CHANGES_KEPT = 20
_NEVER_STORED = "nothing is stored for these arguments, variables and settings"


def _python_warning(message: str) -> None:
    warnings.warn(f"xtrace: {message}", RuntimeWarning, stacklevel=2)


class Cache:
    """Results in a store's folder. Safe to share between threads. Trouble with the store goes to `warn`."""

    def __init__(
        self,
        folder: PathLike,
        *,
        remotes: Sequence[str] = (),
        size_limit: int | None = None,
        policy: Policy = Policy(),  # noqa: B008
        warn: Callable[[str], None] = _python_warning,
        store: Store | None = None,
    ) -> None:
        folder = os.path.abspath(folder)
        limit = {} if size_limit is None else {"size_limit": size_limit}
        self._shelf = Shelf(store or open_store(folder, remotes=remotes, warn=warn, **limit))
        self._policy, self._warn = policy, warn
        self._memo = DigestMemo(f"{folder}/memo")
        self._secret_path = f"{folder}/memo.key"
        self._misses: WeakKeyDictionary[Action, Miss] = WeakKeyDictionary()

    def lookup(self, action: Action | Context) -> Hit | Miss:
        context = context_of(action)
        key = make_key(context, self._memo)
        disk = Disk(context, self._memo)
        search = Search(key.weak, disk, self._policy, self._shelf.store.candidates)
        try:
            found = self._find(key, search, disk) if self._policy.mode != Mode.RECACHE else None
            if not found:
                return self._miss(key, search, disk, "recaching" if self._policy.mode == Mode.RECACHE else None)
            if self._policy.mode == Mode.VERIFY:
                return self._miss(key, search, disk, "verifying the stored result", expected=found.strong)
            Planner(found.result, context, found.candidate.paths).steps()
        except Obstruction as obstruction:
            return self._missed_after_all(key, context, obstruction)
        except StoreError as error:
            self._warn(str(error))
            return Miss(f"the store failed: {error}", key.weak)
        replaying, explaining = partial(self._replay, key, context, found), partial(self._explanation, key)
        return Hit(key.weak, found, search.examined, Restorer(replaying, partial(self._run, context), explaining))

    def store(self, action: Action | Context, run: Run, state: str | None = None) -> Stored:
        """Keep a run, if it can be replayed. `state` is its miss's, for when another Cache did the lookup."""
        context = run.context if action is run.context.action else context_of(action)
        if (context.action.argv, context.cwd) != (run.context.action.argv, run.context.cwd):
            raise XtraceError("this run is not a run of this action: their arguments or working directories differ")
        key = make_key(context, self._memo)
        miss = Miss.from_state(state) if state else self._misses.pop(context.action, None)
        try:
            check_storable(run, key, miss.weak if miss is not None else None)
            return self._keep(run, key, miss if miss is not None else self._late_miss(key, context))
        except Refusal as refusal:
            return self._not_stored("uncacheable", str(refusal), key, miss)
        except (StoreError, OSError) as error:
            self._warn(f"the result was not stored: {error}")
            return self._not_stored("miss", f"the store failed: {error}", key, miss)

    def add_pathset(self, action: Action | Context, pathset: Pathset) -> None:
        """Have later lookups of the action examine this pathset."""
        context = context_of(action)
        miss = self._late_miss(make_key(context, self._memo), context)
        candidate = Candidate.of(pathset.entries, Facts.STREAMS | (Facts.LOCATION if pathset.located else Facts.NONE))
        self._shelf.store.add_candidate(miss.destination or miss.weak, candidate.data)

    def close(self) -> None:
        self._shelf.store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _find(self, key: Key, search: Search, disk: Disk) -> Found | None:
        for pathsets in search.batches():
            matching = filter(disk.could_match, pathsets)
            by_strong = {strong_key(key.weak, disk.observe(pathset), disk.context): pathset for pathset in matching}
            for strong, result in self._shelf.results(list(by_strong), disk.context):
                if result.facts in by_strong[strong].facts:
                    return Found(strong, by_strong[strong], result)
        return None

    def _miss(self, key: Key, search: Search, disk: Disk, reason: str | None, expected: str | None = None) -> Miss:
        writable = self._policy.mode != Mode.READ_ONLY
        destination = search.destination(self._shelf.store.add_candidate) if writable else None
        last = self._shelf.last_run(key.weak)
        changes = list(islice(last.changes(disk), _CHANGES_KEPT))
        phase = "" if reason else "strong" if search.examined else "weak"
        miss = Miss(reason or _summary(changes, search.examined, last), key.weak, search.examined, phase, changes)
        if writable:
            originals = note_originals(disk, search.pathsets, last.rewritten)
            miss = replace(miss, destination=destination, expected=expected, originals=originals)
        self._misses[disk.context.action] = miss
        return miss

    def _missed_after_all(self, key: Key, context: Context, error: Exception) -> Miss:
        reason = f"the stored result cannot be restored: {error}"
        disk = Disk(context, self._memo)
        try:
            return self._miss(key, Search(key.weak, disk, self._policy, self._shelf.store.candidates), disk, reason)
        except StoreError:
            return Miss(reason, key.weak)

    def _late_miss(self, key: Key, context: Context) -> Miss:
        """For a run that nobody looked up."""
        search = Search(key.weak, Disk(context, self._memo), self._policy, self._shelf.store.candidates)
        writable = self._policy.mode != Mode.READ_ONLY
        destination = search.destination(self._shelf.store.add_candidate) if writable else None
        return Miss("it was not looked up", key.weak, destination=destination)

    def _replay(self, key: Key, context: Context, found: Found) -> BinaryIO | Miss | None:
        try:
            return replay(found.result, context, found.candidate.paths, self._shelf.store)
        except (XtraceError, OSError) as error:
            if not isinstance(error, Obstruction):
                self._warn(f"the stored result cannot be restored: {error}")
            return self._missed_after_all(key, context, error)

    def _run(self, context: Context, miss: Miss) -> Run:
        run = trace(context.action)
        self.store(context.action, run, miss.state)
        return run

    def _keep(self, run: Run, key: Key, miss: Miss) -> Stored:
        if self._policy.mode == Mode.READ_ONLY:
            return self._not_stored("miss", "the cache is read-only", key, miss)
        try:
            sealed = seal(run, miss.weak, self._memo, miss.originals)
        except Refusal as refusal:
            if refusal.reason == "input-overwritten":
                self._shelf.put_last_run(miss.weak, LastRun(rewritten=rewritten_paths(run)))
            raise
        expected = self._shelf.results([miss.expected], run.context) if miss.expected else ()
        differing = [line for _, result in expected for line in differences(result, sealed.result)]
        for line in differing:
            self._warn(f"verify: {line}")
        self._shelf.put(sealed, miss.weak, miss.destination or miss.weak)
        reason = f"the rerun differs from the stored result: {'; '.join(differing)}" if differing else miss.reason
        return Stored(True, "", self._report("miss", reason, key, miss, sealed.strong), differing)

    def _not_stored(self, outcome: str, reason: str, key: Key, miss: Miss | None) -> Stored:
        miss = Miss(reason, key.weak) if miss is None else miss
        return Stored(False, reason, self._report(outcome, miss.reason if outcome == "miss" else reason, key, miss))

    def _report(self, outcome: str, reason: str, key: Key, miss: Miss, strong: str | None = None) -> Report:
        explanation = self._explanation(key, miss.phase, miss.changes)
        return Report(outcome, reason, miss.weak, strong, miss.candidates, explanation)

    def _explanation(self, key: Key, phase: str = "", changes: Sequence[str] = ()) -> str:
        return Explanation.of(key, self._secret_path, phase, changes).encode()


def context_of(action: Action | Context) -> Context:
    return action if isinstance(action, Context) else Context.of(action)


def _summary(changes: Sequence[str], examined: int, last: LastRun) -> str:
    if changes:
        return changes[0] + (", among other changes" if changes[1:] else "")
    if last.candidate:
        return "the stored result has been evicted or is damaged"
    return "no stored result fits the files as they are now" if examined else _NEVER_STORED
