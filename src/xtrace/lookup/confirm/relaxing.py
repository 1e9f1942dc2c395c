"""Every miss is an experiment: comparing it with earlier runs of the same inputs shows which circumstances matter."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from xtrace.lookup.candidate import Candidate, parse_candidate
from xtrace.lookup.confirm.experiments import (
    Conclusion,
    Experiment,
    keep,
    read_experiments,
    read_findings,
    short_digest,
)
from xtrace.lookup.confirm.trials import Trial
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.strong import strong_key
from xtrace.lookup.last_run import LastRun
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.relax.circumstances import Circumstances
from xtrace.lookup.result import Layout, Relaxation, Result, RootedText
from xtrace.lookup.save.entry import CacheEntry
from xtrace.model.digest import Digest
from xtrace.model.errors import XtraceError
from xtrace.store.protocol import Store


class Relaxed(NamedTuple):
    """What the comparison with runs in other circumstances came to."""

    entry: CacheEntry
    """Without the circumstances that are known not to matter."""
    outcome: Digest | None = None
    """What runs are compared by, if it has been worked out."""
    repeats: Sequence[Trial] = ()
    """Other runs with the same inputs, which count for the clock and chance too."""


def relax(
    entry: CacheEntry, weak: Digest, key: Digest, store: Store, witnesses: Sequence[Experiment], verified: Digest | None
) -> Relaxed:
    """Compare a run with earlier ones, and drop from its entry the circumstances that are shown not to matter.

    `key` is that of the command and its code. `witnesses` are runs known to have had the same inputs, and `verified` is
    the strong fingerprint of a result that fitted. Raises StoreError and OSError.
    """
    # A build takes over the entries of its steps, and would know nothing of what stands in for those left out.
    if entry.run.context.salt:
        return Relaxed(entry)
    circumstances = Circumstances(entry)
    loosest = circumstances.candidate(lambda _: True, for_comparison=True)
    if loosest.data == entry.candidate.data and not (witnesses or verified):
        return Relaxed(entry, circumstances.outcome if circumstances.texts or entry.run.logs else None)
    try:
        new = as_experiment(entry, circumstances, weak)
    except NotStorable:
        return Relaxed(entry, circumstances.outcome)

    repeats = [*witnesses, *(old for old in read_experiments(store, weak) if _has_same_inputs(old, entry, weak))]
    agreeing = [old for old in repeats if old.outcome == new.outcome]
    known = read_findings(store, key)
    shown = {name for old in agreeing for name in new.differences(old)}
    disputed = {name for old in repeats if old not in agreeing for name in new.differences(old)} - shown
    finding = Conclusion(sorted({*known.irrelevant, *shown}), sorted({*known.disputed, *disputed}), known.withdrawn)
    if finding != known:
        keep(store, key, finding)

    carried = set(finding.irrelevant).difference(
        finding.disputed, shown, map(short_digest, circumstances.never_carried())
    )
    relied_on: set[str] = set()

    def allows(name: str) -> bool:
        if (digest := short_digest(name)) in carried:
            relied_on.add(digest)
        return digest in shown or digest in carried

    candidate = circumstances.candidate(allows)
    if loosest.data != entry.candidate.data and not shown.union(carried).issuperset(new.conditions):
        keep(store, weak, new)
    # A disagreement is put down to chance only if nothing else was different.
    alike = [*agreeing, *(old for old in witnesses if old.conditions == new.conditions)]
    trials = [Trial(key, "", old.outcome, old.started_ns, old.ended_ns, old.obtained) for old in alike]
    if candidate.data == entry.candidate.data:
        return Relaxed(entry, new.outcome, trials)
    if circumstances.texts and Facts.LOCATION not in candidate.facts:
        layouts = dict.fromkeys(circumstances.texts, Layout.TEXT)
        text = RootedText(entry.run.context.roots.workspace, layouts, new.outcome)
        entry = entry._replace(result=entry.result._replace(rooted_text=text))
    relaxation = Relaxation(key, new.outcome, tuple(sorted(relied_on)))
    return Relaxed(_with_candidate(entry, weak, candidate, relaxation), new.outcome, trials)


def as_experiment(entry: CacheEntry, circumstances: Circumstances, weak: Digest) -> Experiment:
    """A run in the form that later runs are compared with.

    Raises NotStorable if a file that the run only statted cannot be read.
    """
    run, loosest = entry.run, circumstances.candidate(lambda _: True, for_comparison=True).with_facts(Facts.NONE)
    return Experiment(
        os.fsdecode(loosest.data),
        strong_key(weak, entry.disk.observe(loosest), run.context),
        circumstances.outcome,
        {short_digest(name): short_digest(value) for name, value in circumstances.conditions().items()},
        sorted(map(short_digest, circumstances.shown_alone())),
        run.started_ns,
        run.ended_ns,
        run.obtained.amounts,
    )


def withdraw(store: Store, strong: Digest, relaxation: Relaxation) -> None:
    """Stop serving a result, because a run that it fitted gave another. Raises StoreError."""
    known = read_findings(store, relaxation.key)
    disputed = sorted({*known.disputed, *known.irrelevant})
    keep(store, relaxation.key, Conclusion(known.irrelevant, disputed, sorted({*known.withdrawn, strong})))


def still_holds(result: Result, strong: Digest, store: Store) -> bool:
    """Has nothing been disputed that the result's relaxation rests on? Raises StoreError."""
    if not (relaxation := result.relaxation):
        return True
    known = read_findings(store, relaxation.key)
    return strong not in known.withdrawn and set(known.disputed).isdisjoint(relaxation.carried)


def _has_same_inputs(old: Experiment, entry: CacheEntry, weak: Digest) -> bool:
    try:
        observed = entry.disk.match(parse_candidate(os.fsencode(old.pathset)))
    except (ValueError, XtraceError, NotStorable):
        return False
    return observed is not None and strong_key(weak, observed, entry.run.context) == old.strong


def _with_candidate(entry: CacheEntry, weak: Digest, candidate: Candidate, relaxation: Relaxation) -> CacheEntry:
    observed, context = entry.disk.observe(candidate), entry.run.context
    return entry._replace(
        strong=strong_key(weak, observed, context),
        candidate=candidate,
        result=entry.result._replace(facts=candidate.facts, relaxation=relaxation),
        last_run=LastRun.of(observed, context, entry.last_run.rewritten),
        pins=observed.pins,
    )
