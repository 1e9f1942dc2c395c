"""The relaxations that hold for every run, without a confirmation."""

import os
from typing import NamedTuple

from xtrace.lookup.candidate import ABOVE, ANY_TIME, EXACT_ORDER, UNLISTED, Candidate, variable_filters
from xtrace.lookup.relax.searches import without_search_listings
from xtrace.lookup.relax.tool_caches import without_tool_caches
from xtrace.model.pathset import Kind
from xtrace.record.run import Run


class Reduced(NamedTuple):
    """A run as the cache stores it."""

    run: Run
    unlisted: set[str]
    """These two become the filters of a Candidate."""
    above: set[str]

    def candidate(self) -> Candidate:
        entries = self.run.pathset.entries
        listed = {entry.path for entry in entries if entry.kind == Kind.ENUMERATE} if self.unlisted else ()
        filters = [UNLISTED + path for path in self.unlisted if os.path.dirname(path) in listed]
        filters += variable_filters(self.run.pathset)
        # A command's times are set free by a confirmation, for which a step has no second run to spare.
        if "step" in self.run.context.salt and self.run.ordered:
            filters += [EXACT_ORDER, *(ANY_TIME + path for path in self.run.ordered)]
        return Candidate.of(entries, filters=[*filters, *(ABOVE + glob for glob in self.above)])


def reduce_run(run: Run) -> Reduced:
    run, unlisted = without_tool_caches(run)
    # The build around a step takes over its entries, but would know nothing of the globs.
    run, above = (run, set()) if "step" in run.context.salt else without_search_listings(run)
    return Reduced(run, unlisted, above)
