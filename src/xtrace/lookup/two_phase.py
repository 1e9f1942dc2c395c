"""One lookup: from the weak fingerprint to pathsets, and from those that match the disk to a result."""

import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, islice

from xtrace.lookup.augment import Search
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.confirm.relaxing import still_holds
from xtrace.lookup.confirm.trials import Standing, is_withdrawn, read_trials
from xtrace.lookup.key.facts import Facts, describe_facts, distinct_choices
from xtrace.lookup.key.strong import strong_key
from xtrace.lookup.last_run import LastRun, changes_from_pathset
from xtrace.lookup.observe.disk import Disk, ObservedPathset
from xtrace.lookup.observe.originals import hash_originals
from xtrace.lookup.outcomes import Found, Miss
from xtrace.lookup.policy import Mode, Policy
from xtrace.lookup.relax.old_outputs import has_other_modes
from xtrace.lookup.result import Result
from xtrace.lookup.result_store import ResultStore, unconfirmed_key
from xtrace.model.context import Context
from xtrace.model.digest import Digest
from xtrace.store.protocol import Store

_CHANGES_KEPT = 20
_PATHSETS_DESCRIBED = 3


class TwoPhaseLookup:
    """One two-phase lookup of one weak fingerprint. Raises StoreError."""

    def __init__(
        self,
        weak: Digest,
        disk: Disk,
        results: ResultStore,
        policy: Policy,
        hashed_variables: Callable[[Candidate, Context], Mapping[str, str]],
    ) -> None:
        self._hashed_variables = hashed_variables
        self._weak, self._disk, self._results, self._policy = weak, disk, results, policy
        self._search = Search(weak, disk, policy, results.backing_store)
        self.unconfirmed: Found | None = None
        """A result that fits, but may not be served yet or any longer."""

    @property
    def examined(self) -> int:
        return self._search.examined

    def find(self) -> Found | None:
        """Search the local store, and only then the remotes."""
        store = self._results.backing_store
        return self._find_in(store.local) or (self._find_in(store) if store.remote else None)

    def destination(self) -> Digest | None:
        """The fingerprint that this action's next pathset belongs under."""
        return None if self._policy.mode == Mode.READ_ONLY else self._search.destination()

    def miss(self, reason: str = "") -> Miss:
        """Make the Miss of this lookup. Without a `reason`, one is worked out from the last run."""
        destination, last = self.destination(), self._results.last_run(self._weak)
        changes = [] if reason else self._fewest_changes(last)
        phase = "" if reason else "strong" if self.examined or changes else "weak"
        miss = Miss(reason or self._summary(changes, last), self._weak, self.examined, phase, changes, destination)
        if not destination:
            return miss
        return replace(miss, originals=hash_originals(self._disk, self._search.pathsets, last.rewritten))

    def _fewest_changes(self, last: LastRun) -> list[str]:
        """How the disk differs from the closest of the recent runs."""
        if not last.candidate:
            pathsets = self._search.pathsets[:_PATHSETS_DESCRIBED]
            known = [run.changes_since_shared(self._disk) for run in self._results.shared_runs(self._weak, pathsets)]
            choices = list(filter(None, known)) or [list(changes_from_pathset(each, self._disk)) for each in pathsets]
            return min((changes[:_CHANGES_KEPT] for changes in choices), key=len, default=[])
        closest = list(islice(last.changes(self._disk, self._hashed_variables), _CHANGES_KEPT))
        for run in self._results.earlier_runs(self._weak) if closest[1:] else ():
            changes = list(islice(run.changes(self._disk, self._hashed_variables), _CHANGES_KEPT))
            closest = min(closest, changes or closest, key=len)
        return closest

    def _find_in(self, store: Store) -> Found | None:
        disk, context = self._disk, self._disk.context
        self._search = Search(self._weak, disk, self._policy, store)
        for pathsets in self._batches(store):
            matching = filter(None, map(disk.match, pathsets))
            variants = chain.from_iterable(map(self._variants, matching))
            by_strong = {strong_key(self._weak, seen, context): seen for seen in variants}
            strongs = dict(zip(by_strong, by_strong, strict=True))
            if self._policy.trust or not store.remote:
                strongs |= {unconfirmed_key(strong): strong for strong in by_strong}
            for key, result in self._results.results(store, list(strongs), context):
                strong = strongs[key]
                seen = by_strong[strong]
                facts = seen.candidate.facts
                # The pathset may be that of another run, which depended on fewer facts than this result's did.
                if result.facts == facts or describe_facts(result.facts, context) == describe_facts(facts, context):
                    found = Found(strong, seen.candidate, result, pins=seen.pins, is_remote=bool(store.remote))
                    if not still_holds(result, strong, store) or (result.relaxation and has_other_modes(result, disk)):
                        continue
                    if self._may_serve(result, store):
                        return found
                    self.unconfirmed = self.unconfirmed or found
        return None

    def _may_serve(self, result: Result, store: Store) -> bool:
        if not (trial := result.trial) or self._policy.trust:
            return True
        if not trial.is_served(time.time_ns()):
            return False
        return trial.standing != Standing.CARRIED_OVER or not is_withdrawn(read_trials(store, trial.key))

    def _variants(self, seen: ObservedPathset) -> list[ObservedPathset]:
        if seen.candidate.facts != Facts.UNKNOWN:
            return [seen]
        choices = distinct_choices(self._disk.context)
        return [seen._replace(candidate=seen.candidate.with_facts(facts)) for facts in choices]

    def _batches(self, store: Store) -> Iterator[list[Candidate]]:
        """The pathsets to examine: one at a time locally, where a query is cheap, and all at once for a remote."""
        if store.remote:
            return iter([list(self._search)])
        return ([pathset] for pathset in self._search)

    def _summary(self, changes: list[str], last: LastRun) -> str:
        if changes:
            return changes[0] + (", among other changes" if changes[1:] else "")
        if last.candidate or self.examined:
            return "the stored result has been removed from the cache, or is damaged"
        return "nothing is stored for these arguments and settings"
