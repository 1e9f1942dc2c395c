"""The experiments of one `xtrace confirm`, in order, and what is said about each."""

import os
import time
from dataclasses import replace
from typing import NamedTuple

from xtrace.driver.confirm.copies import Copies, Copy
from xtrace.evidence.dependence import search_result
from xtrace.lookup.cache import Cache
from xtrace.lookup.confirm.experiments import Experiment
from xtrace.lookup.confirm.relaxing import as_experiment
from xtrace.lookup.confirm.sameness import first_difference
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.disk import Disk
from xtrace.lookup.observe.originals import hash_originals
from xtrace.lookup.outcomes import Miss
from xtrace.lookup.relax.circumstances import Circumstances
from xtrace.lookup.save.entry import CacheEntry, make_entry
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run, Source


class _Rerun(NamedTuple):
    difference: str
    """Empty if it gave the same result."""
    run: Run | None = None
    miss: Miss | None = None


class Session:
    """Reruns one stored run in other circumstances, and stores it again with what that showed."""

    def __init__(self, run: Run, miss: Miss, cache: Cache, copies: Copies) -> None:
        """Raises NotStorable."""
        self.lines: list[str] = []
        self._run, self._miss, self._cache, self._copies = run, miss, cache, copies
        self._workspace = run.context.roots.workspace
        self._entry = make_entry(run, miss.weak, cache.memo, miss.originals)
        self._circumstances = Circumstances(self._entry)
        self._witnesses: list[Experiment] = []

    def confirm(self) -> bool:
        """Make all the reruns. Returns whether the result is served."""
        time.sleep(max(0, self._run.started_ns / 1e9 + 1 - time.time()))
        repeat = self._rerun(copy := self._copies.make(self._workspace, earlier=False))
        if repeat.difference:
            self.lines.append(f"not confirmed, since a second run differed: {repeat.difference}")
            if repeat.run:  # Whatever the cause, the result must not be served.
                self._run.obtained.amounts.setdefault(Source.CLOCK, 1)
                self._store(self._run, self._miss, self._witnesses)
            return False
        self.lines.append("confirmed: a run in another second gives the same result")
        if self._entry.result.outputs:
            self._try_over_old_outputs(copy)
        self._try_other_checkouts()
        if not self._store(self._run, self._miss, self._witnesses):
            self.lines.append("the result is not served all the same; `xtrace explain` says why")
            return False
        return True

    def _try_over_old_outputs(self, copy: Copy) -> None:
        first = self._witnesses[0]
        again = self._rerun(copy)
        self._say("its own old outputs", again.difference)
        if again.run and again.miss and not again.difference:
            # The workspace is now as this rerun found its copy, so this is what the next lookup needs.
            self._store(again.run, again.miss, [first])

    def _try_other_checkouts(self) -> None:
        has_times = any(name.startswith("time ") for name in self._circumstances.conditions())
        if has_times:
            self._say(
                "the times of its files", self._rerun(self._copies.make(self._workspace, earlier=True)).difference
            )
        if Facts.LOCATION not in self._entry.candidate.facts:
            return
        if "name" not in self._circumstances.conditions():
            self._say("the checkout's path", "it is in an input, or in an output in a form that cannot be replaced")
            return
        parent, name = os.path.split(self._workspace)
        sibling = os.path.join(parent, f"other-{name[:100]}-copy")
        # A path such as ../sdk leads to the same place only from beside the workspace.
        difference = self._rerun(self._copies.make(f"{sibling}/deeper-{name[:100]}", earlier=False)).difference
        if difference and not self._rerun(self._copies.make(sibling, earlier=False)).difference:
            self._say("the checkout's name", "")
            self._say("the folder that holds the checkout", difference)
        else:
            self._say("the checkout's path", difference)

    def _say(self, circumstance: str, difference: str) -> None:
        if difference:
            self.lines.append(f"it still depends on {circumstance}: {difference}")
        else:
            self.lines.append(f"confirmed: the result does not depend on {circumstance}")

    def _rerun(self, copy: Copy) -> _Rerun:
        cache, context, weak = self._cache, copy.context, self._miss.weak
        originals = hash_originals(Disk(context, cache.memo), [self._entry.candidate], self._read_or_written())
        try:
            search_result(run := copy.run())
            if run.returncode:
                last_line = os.fsdecode(run.stderr or run.stdout).strip().rpartition("\n")[2][-200:]
                return _Rerun(f"it failed with status {run.returncode}{f' ({last_line})' if last_line else ''}")
            if run.obstacles:
                return _Rerun(run.obstacles[0].detail)
            entry = make_entry(run, weak, cache.memo, originals)
            self._witnesses.append(as_experiment(entry, circumstances := Circumstances(entry), weak))
        except (XtraceError, NotStorable) as error:
            return _Rerun(str(error))
        difference = "" if circumstances.outcome == self._circumstances.outcome else self._first_difference(entry)
        return _Rerun(difference, run, Miss("it was run to confirm", weak, originals=originals))

    def _read_or_written(self) -> list[str]:
        """The paths that a rerun over the old outputs may read and rewrite."""
        return [*self._entry.last_run.rewritten, *(output.path for output in self._entry.result.outputs)]

    def _first_difference(self, rerun: CacheEntry) -> str:
        return first_difference(self._entry.result, rerun.result, self._cache.backing_store.local, rerun.blob_openers)

    def _store(self, run: Run, miss: Miss, witnesses: list[Experiment]) -> bool:
        return self._cache.store(run.context, run, replace(miss, witnesses=witnesses).state).is_served
