"""The circumstances that a run pins until a second run shows that they do not matter, and the entry without them."""

from functools import cached_property

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.confirm.sameness import outcome_digest
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.observe.rewind import RewoundDisk
from xtrace.lookup.relax.draft import CandidateBuilder, IsIrrelevant
from xtrace.lookup.relax.file_times import FileTimes
from xtrace.lookup.relax.location import Location
from xtrace.lookup.relax.neutral_result import climbs_to_the_top, without_root
from xtrace.lookup.relax.old_outputs import OldOutputs
from xtrace.lookup.save.entry import CacheEntry
from xtrace.lookup.save.leaks import LeakFinder
from xtrace.model.digest import Digest
from xtrace.model.pathset import Kind


class Circumstances:
    """One run's old outputs, file times and location."""

    def __init__(self, entry: CacheEntry) -> None:
        self._entry, run = entry, entry.run
        self._old_outputs, self._times = OldOutputs(run, entry.result), FileTimes(run, entry.result)
        self.texts: list[str] = []
        """The outputs that hold the workspace's path as text."""
        self.comparable = entry.result, dict(entry.blob_openers)
        """The result as it is compared with those of other checkouts, and how to open its blobs."""
        self._location: Location | None = None
        is_located = Facts.LOCATION in entry.candidate.facts and len(run.context.roots.deepest_first) == 1
        if is_located and (neutral := without_root(entry.result, entry.blob_openers, run.context)):
            self.texts, self.comparable = neutral[0], neutral[1:]
            # A Windows program spells the path in ways that no search would find.
            if not (entry.candidate.wine_entries or self._is_root_in_an_input(entry.disk)):
                climbs = climbs_to_the_top(entry.result, entry.blob_openers, run.context.roots.workspace)
                self._location = Location(run, self.texts, climbs=climbs)

    @cached_property
    def outcome(self) -> Digest:
        if text := self._entry.result.rooted_text:  # A compiler's, whose path is known not to matter.
            return text.outcome
        result, sources = self.comparable
        logs = self._entry.run.logs
        outputs = tuple(output._replace(blob=None) if output.path in logs else output for output in result.outputs)
        return outcome_digest(result._replace(outputs=outputs), sources)

    def conditions(self) -> dict[str, str]:
        """The value of each circumstance, by name. Those that differ between two runs that agree do not matter."""
        located = self._location.conditions() if self._location else {}
        return self._old_outputs.conditions() | self._times.conditions() | located

    def shown_alone(self) -> set[str]:
        return self._old_outputs.shown_alone()

    def never_carried(self) -> set[str]:
        return self._old_outputs.never_carried()

    def candidate(self, allows: IsIrrelevant, *, for_comparison: bool = False) -> Candidate:
        draft = CandidateBuilder.of(self._entry.candidate)
        self._old_outputs.relax(draft, allows)
        self._times.relax(draft, allows, for_comparison=for_comparison)
        if self._location:
            self._location.relax(draft, allows)
        return draft.candidate()

    def _is_root_in_an_input(self, disk: RewoundDisk) -> bool:
        """Does an input hold the checkout's path? Such a path still leads to this checkout from a copy of it."""
        finder = LeakFinder(disk.context, reads_variables=False)
        # A bundler looks for an absolute path below the project too, where it is in no checkout.
        found = Candidate.of(entry for entry in self._entry.candidate.entries if entry.kind != Kind.MISS)
        finder.search_inputs(disk.observe(found), disk)
        return bool(finder.facts)
