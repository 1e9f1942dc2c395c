"""The cache: two-phase lookup, replay and storing."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import BinaryIO, Self
from weakref import WeakKeyDictionary

from xtrace.evidence.dependence import search_result
from xtrace.evidence.tracing import trace
from xtrace.lookup.candidate import UNLISTED, Candidate, variable_filters
from xtrace.lookup.confirm.relaxing import relax
from xtrace.lookup.confirm.trials import Standing
from xtrace.lookup.confirm.verdict import compare_with_earlier_runs, trials_key
from xtrace.lookup.explain import Explanation, hash_values
from xtrace.lookup.key.environment import keyed_environment
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.strong import describe_variables, strong_key
from xtrace.lookup.key.weak import WeakKey, make_key
from xtrace.lookup.last_run import LastRun
from xtrace.lookup.not_storable import NotStorable, UnknownOldListing
from xtrace.lookup.observe.disk import MISSING, Disk
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.originals import rewritten_listings
from xtrace.lookup.observe.table import SharedTable
from xtrace.lookup.outcomes import CacheReport, Found, Hit, Miss, Restorer, Stored
from xtrace.lookup.policy import DEFAULT_POLICY, Mode, Policy
from xtrace.lookup.restore.journal import Journal
from xtrace.lookup.restore.plan import Obstruction, Planner
from xtrace.lookup.restore.replay import replay
from xtrace.lookup.result_store import ResultStore
from xtrace.lookup.save.entry import CacheEntry, all_obstacles, check_storable, make_entry, rewritten_paths
from xtrace.lookup.two_phase import TwoPhaseLookup
from xtrace.model.action import Action, PathLike, store_folder
from xtrace.model.context import Context, context_of
from xtrace.model.errors import XtraceError, python_warning
from xtrace.model.pathset import Pathset
from xtrace.model.reasons import Reason
from xtrace.record.run import Run
from xtrace.store.address import Remote
from xtrace.store.blobs import WrongContentError
from xtrace.store.local import DEFAULT_SIZE_LIMIT
from xtrace.store.protocol import Store, StoreError
from xtrace.store.tiers import open_store

_OUTPUTS_SEARCHED_IN_VAIN = 1000
_RAN_AGAIN = "ran again to confirm"


class Cache:
    """A cache of results in a store's folder. Threads may share it. Trouble with the store goes to `warn`."""

    def __init__(
        self,
        folder: PathLike,
        *,
        remotes: Iterable[Remote | str] = (),
        size_limit: int = DEFAULT_SIZE_LIMIT,
        warn: Callable[[str], None] = python_warning,
        trust: bool = False,
        policy: Policy = DEFAULT_POLICY,
        store: Store | None = None,
    ) -> None:
        folder = store_folder(folder)
        self._results = ResultStore(
            store or open_store(folder, size_limit=size_limit, remotes=remotes, warn=warn), warn
        )
        self._policy, self._warn = replace(policy, trust=policy.trust or trust), warn
        table = SharedTable(f"{folder}/memo")
        self.memo, self._journal = DigestMemo(table), Journal(table, self._results)
        self._secret_path = f"{folder}/memo.key"
        self._misses: WeakKeyDictionary[Action, Miss] = WeakKeyDictionary()

    @property
    def backing_store(self) -> Store:
        return self._results.backing_store

    def lookup(self, action: Action | Context, *, client: int | None = None, asks_first: bool = False) -> Hit | Miss:
        """Find the stored result that fits the disk, without restoring it.

        `client` is the pid of a launcher, which asks again if this process dies. With `asks_first` it has asked nobody
        yet, so no replay can have been begun for it.
        """
        context = context_of(action)
        key = make_key(context, self.memo)
        try:
            outcome = self._look_up(key, context, client, asks_first)
        except StoreError as error:
            self._warn(str(error))
            outcome = Miss(f"the store failed: {error}", key.weak)
        if isinstance(outcome, Miss):
            self._misses[context.action] = outcome
        else:
            self._misses.pop(context.action, None)
        return outcome

    def store(
        self, action: Action | Context, run: Run, state: str | None = None, *, keeps_failure: bool = False
    ) -> Stored:
        """Keep a run, if it can be replayed. `state` is its miss's, for when another Cache did the lookup."""
        if not isinstance(run, Run):
            raise XtraceError(f"expected the Run that xtrace.trace gives, not {type(run).__name__}")
        context = run.context if action is run.context.action else context_of(action)
        if context is not run.context and _command(context) != _command(run.context):
            raise XtraceError("this run is not a run of this action: their arguments, folders or variables differ")
        key = make_key(context, self.memo)
        earlier = Miss.from_state(state) if state else self._misses.pop(context.action, None)
        miss = Miss("it was not looked up", key.weak) if earlier is None else earlier
        try:
            # Of a command that has another obstacle, `explain` is to list what this finds too, if that is quick.
            if not run.obstacles or (not context.salt and len(run.pathset.outputs) <= _OUTPUTS_SEARCHED_IN_VAIN):
                search_result(run)
            if self._policy.trust:
                run = replace(run, obstacles=[each for each in run.obstacles if each != run.obtained.shown_time])
            check_storable(run, key, None if earlier is None else earlier.weak, keeps_failure=keeps_failure)
            if self._policy.mode == Mode.READ_ONLY:
                return Stored(False, "the cache is read-only", self._report("miss", miss.reason, key, miss))
            return self._keep(run, key, miss)
        except NotStorable as error:
            if miss.expected and not miss.is_to_confirm:
                self._warn(f"verify: a result is stored, but the rerun could not be: {error}")
            return Stored(
                False,
                str(error),
                self._report("uncacheable", str(error), key, miss, obstacles=all_obstacles(run, error)),
            )
        except (StoreError, OSError) as error:
            self._warn(f"the result was not stored: {error}")
            return Stored(False, f"the store failed: {error}", self._report("miss", miss.reason, key, miss))

    def add_pathset(self, action: Action | Context, pathset: Pathset) -> None:
        """Have later lookups of the action examine this pathset. Raises StoreError."""
        context = context_of(action)
        candidate = Candidate.of(pathset.entries, Facts.UNKNOWN, filters=variable_filters(pathset))
        if destination := self._two_phase(make_key(context, self.memo).weak, context).destination():
            self._results.backing_store.add_candidate(destination, candidate.data)

    def close(self) -> None:
        self._results.backing_store.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _two_phase(self, weak: str, context: Context) -> TwoPhaseLookup:
        return TwoPhaseLookup(weak, Disk(context, self.memo), self._results, self._policy, self._hashed_variables)

    def _hashed_variables(self, candidate: Candidate, context: Context) -> Mapping[str, str]:
        return hash_values(describe_variables(candidate, context), self._secret_path)

    def _look_up(self, key: WeakKey, context: Context, client: int | None, asks_first: bool) -> Hit | Miss:
        two_phase = self._two_phase(key.weak, context)
        if self._policy.mode == Mode.RECACHE:
            return two_phase.miss("--recache asked for a run")
        begun = self._journal.begun(client, key.weak, context) if client and not asks_first else None
        if not (found := begun or two_phase.find()):
            if unconfirmed := two_phase.unconfirmed:
                return replace(two_phase.miss(_RAN_AGAIN), expected=unconfirmed.strong, is_to_confirm=True)
            return two_phase.miss()
        if self._policy.mode == Mode.VERIFY:
            return replace(two_phase.miss("verified: the rerun matches the stored result"), expected=found.strong)
        try:
            Planner(found, context).plan()
        except Obstruction as obstruction:
            return two_phase.miss(_not_restored(obstruction))
        replaying, explaining = partial(self._replay, key, context, found, client), partial(self._explanation, key)
        return Hit(
            key.weak, found, context, two_phase.examined, Restorer(replaying, partial(self._run, context), explaining)
        )

    def _replay(
        self, key: WeakKey, context: Context, found: Found, client: int | None, is_wanted: Callable[[], bool]
    ) -> BinaryIO | Miss | None:
        try:
            if client and self._policy.mode != Mode.READ_ONLY:
                self._journal.begin(client, key.weak, found)
            return replay(
                found, context, self._results.backing_store, is_wanted, partial(self._still_fits, key, context, found)
            )
        except (XtraceError, OSError) as error:
            reason = _not_restored(error)
            if not isinstance(error, Obstruction):
                self._warn(reason)
        try:
            return self._two_phase(key.weak, context).miss(reason)
        except StoreError:
            return Miss(reason, key.weak)

    def _run(self, context: Context, miss: Miss) -> Run:
        run = trace(context.action)
        self.store(context.action, run, miss.state)
        return run

    def _still_fits(self, key: WeakKey, context: Context, found: Found) -> bool:
        # The names that the replay itself has just taken are no change to their folders.
        taken = [UNLISTED + lock.path for lock in found.result.locks if lock.is_name]
        observed = Disk(context, self.memo).match(found.candidate.also_filtered(taken))
        return observed is not None and strong_key(key.weak, observed, context) == found.strong

    def _keep(self, run: Run, key: WeakKey, miss: Miss) -> Stored:
        entry = self._make_entry(run, miss)
        pins = dict(zip(entry.candidate.paths, entry.pins, strict=True))
        relaxed = relax(
            entry, miss.weak, trials_key(key, run, entry), self._results.backing_store, miss.witnesses, miss.expected
        )
        trial, differing, note = compare_with_earlier_runs(run, key, miss, relaxed, self._results)
        entry = relaxed.entry
        reason = miss.reason
        if differing:
            reason = f"the rerun differs from the stored result: {'; '.join(differing)}"
        elif trial and trial.standing == Standing.DISPUTED:
            reason = "two runs with the same inputs have disagreed"
        elif trial and trial.key and trial.standing == Standing.CONFIRMED and miss.phase == "weak":
            reason = _RAN_AGAIN  # The first run was on another machine, which shared no more than its trial.
        for line in () if miss.is_to_confirm else differing:
            self._warn(f"verify: {line}")
        destination = miss.destination or self._two_phase(miss.weak, run.context).destination() or miss.weak
        if entry.result.relaxation:  # An augmented fingerprint may hold the very circumstances that it is free of.
            destination = miss.weak
        entry = entry._replace(result=entry.result._replace(trial=trial))
        hashed = self._hashed_variables(entry.candidate, run.context)
        entry = entry._replace(last_run=entry.last_run._replace(variables=hashed))
        try:
            self._results.put(entry, miss.weak, destination, shares_unconfirmed=self._policy.trust)
        except WrongContentError:
            raise NotStorable(Reason.OUTPUT_CHANGED, "an output changed while it was being stored") from None
        if trial and trial.standing == Standing.CONFIRMED and miss.expected and miss.expected != entry.strong:
            self._results.confirm_earlier(miss.expected, trial, run.context)
        report = self._report("miss", reason, key, miss, entry.strong, "" if self._policy.trust else note)
        return Stored(
            True, "", report, differing, [pins.get(each.path, MISSING) for each in run.pathset.entries], trial
        )

    def _make_entry(self, run: Run, miss: Miss) -> CacheEntry:
        try:
            return make_entry(run, miss.weak, self.memo, miss.originals)
        except NotStorable as error:
            if error.reason == Reason.INPUT_OVERWRITTEN or isinstance(error, UnknownOldListing):
                # The next miss then knows which files to hash, and folders to list, before the command changes them.
                self._results.put_last_run(miss.weak, LastRun(rewritten=rewritten_paths(run) + rewritten_listings(run)))
            raise

    def _report(
        self,
        outcome: str,
        reason: str,
        key: WeakKey,
        miss: Miss,
        strong: str | None = None,
        note: str = "",
        *,
        obstacles: Sequence[str] = (),
    ) -> CacheReport:
        explanation = self._explanation(key, miss.phase, miss.changes, note, obstacles)
        return CacheReport(outcome, reason, miss.weak, strong, miss.candidates, explanation)

    def _explanation(
        self, key: WeakKey, phase: str = "", changes: Sequence[str] = (), note: str = "", obstacles: Sequence[str] = ()
    ) -> str:
        explanation = Explanation.of(key, phase, changes)
        return explanation._replace(confirmation=note, obstacles=obstacles).encode()


def _command(context: Context) -> tuple[object, ...]:
    return context.action.argv, context.cwd, keyed_environment(context.action), context.action.ignore


def _not_restored(error: Exception) -> str:
    return f"the stored result cannot be restored: {error}"
