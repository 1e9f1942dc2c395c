"""Vary everything at once; if an output then differs, vary one factor at a time to find the cause."""

import time
from collections.abc import Iterable, Iterator
from functools import reduce

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.finding import Finding
from xtrace.audit.report import Trial
from xtrace.audit.reproduce.factors import FACTORS, Conditions, Unavailable, Variation, another_day
from xtrace.audit.reproduce.rerun import STDOUT, RerunOutcome, Reruns, digests_of
from xtrace.audit.reproduce.snapshot import Snapshot
from xtrace.model.errors import XtraceError
from xtrace.model.reasons import Reason

# A zip file counts time in steps of two seconds.
PAUSE = 2.05
ATTEMPTS = 3
_CACHE_SWITCHES = {"xtrace": ("XTRACE_CACHE_MODE", "recache"), "ccache": ("CCACHE_DISABLE", "1")}
_EQUAL_RUNS = "depends on no factor that was varied, since two equal runs differ"
_RERUN_FIX = "reruns have no network, no standard input and no daemons, so make the command do without them"
_CHANCE_FIX = "look for random seeds, process ids, temporary names, a fine clock, unsorted listings and parallel races"


def reproduce(audited: AuditedRun, snapshot: Snapshot, seen: Iterable[Finding]) -> tuple[list[Finding], list[Trial]]:
    """Rerun the command to find what its outputs depend on. `seen` is what the search of the outputs has found."""
    try:
        experiment = _Experiment(audited, snapshot, seen)
        hindrance = _hindrance(audited) or experiment.run()
    except OSError as error:
        raise XtraceError(f"--reproduce cannot run the command again: {error}") from None
    if hindrance:
        fix = "make it succeed first" if audited.run.returncode else _RERUN_FIX
        finding = audited.finding("unchecked", "", None, f"the command was not reproduced: {hindrance}", fix)
        return [finding], [Trial(factor, False, "the command could not be run again") for factor in FACTORS]
    return list(experiment.findings()), list(experiment.trials.values())


def _hindrance(audited: AuditedRun) -> str:
    if audited.run.returncode:
        return "it failed"
    return next(
        (detail for reason, detail, _ in audited.run.obstacles if reason in (Reason.STDIN, Reason.DESCRIPTOR)), ""
    )


def _caches_off(audited: AuditedRun) -> dict[str, str]:
    """Variables that turn off the caches which the command used, since a hit would make any two runs agree."""
    return {name: value for tool, (name, value) in _CACHE_SWITCHES.items() if audited.ran(tool)}


class _Experiment:
    def __init__(self, audited: AuditedRun, snapshot: Snapshot, seen: Iterable[Finding]) -> None:
        self._audited, self._snapshot = audited, snapshot
        self._fixes = {(finding.path, finding.rule): finding.fix for finding in seen}
        self._reruns = Reruns(audited, snapshot)
        self._base = Conditions(
            {**audited.action.env, **_caches_off(audited)}, audited.context.umask, audited.roots.workspace
        )
        self._first = RerunOutcome(digests_of({path: audited.on_disk(path) for path in audited.products}))
        self._causes: dict[tuple[str, str | None], str] = {}
        """For an output and a factor, what shows that it depends on it."""
        self.trials: dict[str, Trial] = {}

    def run(self) -> str:
        """Make the reruns. Returns why the command cannot be run again, or nothing if it can."""
        variations = list(self._variations())
        everything = reduce(lambda conditions, variation: variation.apply(conditions), variations, self._base)
        _pause_after(self._audited.run.ended_ns / 1e9)
        varied = self._once(everything)
        # The first run's stdout went to the user, so only another rerun can tell what it was.
        if varied.failure or varied.differences(self._first):
            control = self._once(self._base)
            if control.failure:
                return f"with nothing varied it {control.failure}"
            self._narrow(variations, control, varied)
        if "FAKETIME" not in everything.env:
            self._try_another_day()
        return ""

    def _variations(self) -> Iterator[Variation]:
        for name, factor in FACTORS.items():
            try:
                variation = factor.vary(self._base, self._snapshot.folder)
            except Unavailable as reason:
                self.trials[name] = Trial(name, False, str(reason))
            else:
                self.trials[name] = Trial(name, True, variation.detail)
                yield variation

    def _narrow(self, variations: list[Variation], control: RerunOutcome, varied: RerunOutcome) -> None:
        control_ended = time.time()
        outcomes = {variation: self._once(variation.apply(self._base)) for variation in variations}
        # If the unvaried runs before and after agree, the passing time did not affect the varied ones.
        _pause_after(control_ended)
        unsteady = control.differences(self._once(self._base))
        for variation, outcome in outcomes.items():
            if outcome.failure:
                self._give_up(variation, outcome)
            elif suspects := outcome.differences(control) - unsteady:
                by_chance = suspects & outcome.differences(self._once(variation.apply(self._base)))
                self._blame(suspects - by_chance, variation)
                unsteady |= by_chance
        if unsteady:
            self._tell_time_from_chance(unsteady, [v for v in variations if not outcomes[v].failure])
        if self._audited.products:
            self._blame_no_factor(control.differences(self._first), f"{_EQUAL_RUNS}: the first, and one in a copy")
        if not varied.failure:
            self._blame_no_factor(control.differences(varied), "differs only when several factors are varied together")

    def _tell_time_from_chance(self, unsteady: set[str], variations: list[Variation]) -> None:
        """Find which unsteady outputs depend on time alone, since runs at the same moment agree on those."""
        for _ in range(ATTEMPTS):
            one, other = self._reruns.run(self._base, self._base)
            if one.within_a_second or not one.differences(other) & unsteady:
                break
        timed = unsteady - one.differences(other)
        dated = {path for path in unsteady if (path, "timestamp") in self._fixes}
        self._blame(timed | dated, Variation("time", "a later clock", lambda same: same))
        self._blame_no_factor(unsteady, _EQUAL_RUNS)
        for variation in variations if timed and one.within_a_second else ():
            if variation.factor != "time":
                self._blame(
                    timed & self._differences_at_once(variation) & self._differences_at_once(variation), variation
                )

    def _differences_at_once(self, variation: Variation) -> set[str]:
        for _ in range(ATTEMPTS):
            control, outcome = self._reruns.run(self._base, variation.apply(self._base))
            if control.within_a_second:
                return control.differences(outcome)
        return set()

    def _try_another_day(self) -> None:
        variation = another_day(self._base)
        self.trials["time"] = Trial("time", True, f"{self.trials['time'].detail}; another local date")
        self.trials["year"] = Trial("year", False, "moving the clock by more than a day needs libfaketime")
        outcome = self._once(variation.apply(self._base))
        reference = self._first if self._audited.products else self._once(self._base)
        if not outcome.failure and not reference.failure:
            self._blame(outcome.differences(reference) - {path for path, _ in self._causes}, variation)

    def _once(self, conditions: Conditions) -> RerunOutcome:
        return self._reruns.run(conditions)[0]

    def _give_up(self, variation: Variation, outcome: RerunOutcome) -> None:
        detail = f"with {variation.detail} the command {outcome.failure}"
        self.trials[variation.factor] = Trial(variation.factor, False, detail)
        self._causes["", variation.factor] = detail

    def _blame(self, paths: set[str], variation: Variation) -> None:
        noun = FACTORS[variation.factor].noun
        for path in paths:
            self._causes.setdefault((path, variation.factor), f"depends on {noun}: it differs with {variation.detail}")

    def _blame_no_factor(self, paths: set[str], cause: str) -> None:
        for path in paths - {path for path, _ in self._causes}:
            self._causes[path, None] = cause

    def findings(self) -> Iterator[Finding]:
        audited = self._audited
        for (path, factor), cause in self._causes.items():
            fix = self._fixes.get((path, FACTORS[factor].rule), FACTORS[factor].fix) if factor else _CHANCE_FIX
            if not path:
                yield audited.finding("unchecked", "", None, f"{factor} was not varied: {cause}", fix, factor=factor)
            else:
                writer = 0 if path == STDOUT else audited.writer(path)
                yield audited.finding("non-reproducible", path, writer, f"{path} {cause}", fix, factor=factor)
        for path in map(audited.roots.rooted, self._reruns.view.lost):
            message = f"the first run changed {path}, outside the workspace, so the reruns began with its new content"
            yield audited.finding("unchecked", path, audited.writer(path), message, "keep the file in the workspace")


def _pause_after(moment: float) -> None:
    time.sleep(min(max(moment + PAUSE - time.time(), 0), PAUSE))
