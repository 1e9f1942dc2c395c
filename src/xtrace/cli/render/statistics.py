"""The running totals as `xtrace cache stats` gives them."""

from collections.abc import Iterator, Mapping

from xtrace.cli.render.summary import local_time
from xtrace.cli.render.terminal import printable
from xtrace.driver.miss_kinds import MissKind
from xtrace.history.statistics import Statistics
from xtrace.model.reasons import Reason
from xtrace.model.timeline import duration

_MISSES = {kind.value: kind.description for kind in MissKind}
_UNCACHEABLE = {reason.value: f"{reason}: {reason.description}" for reason in Reason}


def total_rows(totals: Statistics) -> Iterator[tuple[str, str]]:
    hits = totals.local_hits + totals.remote_hits
    lookups = hits + sum(totals.misses.values()) + sum(totals.uncacheable.values())
    if totals.since_ns:
        yield "counted since", local_time(totals.since_ns)
    yield "hits", f"{hits:,} of {lookups:,} commands and steps" + (f" ({100 * hits // lookups}%)" if lookups else "")
    yield "  local", f"{totals.local_hits:,}"
    yield "  remote", f"{totals.remote_hits:,}"
    yield from _by_reason("misses", totals.misses, _MISSES)
    yield from _by_reason("uncacheable", totals.uncacheable, _UNCACHEABLE)
    yield "time saved", duration(totals.saved_ns) if totals.saved_ns else "none"


def _by_reason(title: str, counts: Mapping[str, int], words: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    yield title, f"{sum(counts.values()):,}"
    width = len(f"{max(counts.values(), default=0):,}")
    for name, count in sorted(counts.items(), key=lambda item: -item[1]):
        yield "", f"  {count:>{width},}  {printable(words.get(name, name))}"
