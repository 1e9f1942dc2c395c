"""What `show`, `explain` and `export` work out about a recorded run, each part when it is first wanted."""

from argparse import ArgumentParser
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import islice

from xtrace.build.analysis.flow import Flow
from xtrace.build.analysis.misses import MissCause, explain_misses
from xtrace.build.record import BuildRecord, Step
from xtrace.cli.recorded import load_build
from xtrace.cli.render.summary import priming_text
from xtrace.driver.call import Call
from xtrace.history.entry import HistoryEntry
from xtrace.model.errors import XtraceError
from xtrace.model.timeline import Span, Timeline, label_of
from xtrace.record.run import Run
from xtrace.record.timeline import timeline_of_jobs

EARLIER_BUILDS = 5


def add_step_options(parser: ArgumentParser) -> None:
    parser.add_argument("--steps", action="store_true", help="of a build: every step, however many there are")
    parser.add_argument("--step", type=int, metavar="N", help="of a build: one step in detail")


class RunAnalysis:
    """A recorded run with its build record, timeline and causes of misses."""

    def __init__(self, call: Call, entry: HistoryEntry, run: Run | None = None) -> None:
        self._call, self.entry, self._run = call, entry, run

    @cached_property
    def run(self) -> Run:
        return self._run or self._call.history.load(self.entry)

    @cached_property
    def build(self) -> BuildRecord | None:
        """The run's build record, if it was a build. Raises XtraceError if the record has been evicted."""
        return load_build(self._call, self.entry)

    def has_steps(self) -> bool:
        """Whether there are steps to show. Their lack is an error only if the options ask for them."""
        options = self._call.options
        asked = options.steps or options.step is not None
        if options.steps and options.step is not None:
            raise XtraceError("--steps and --step do not go together")
        try:
            if asked and not self.build and self.entry.result.steps:
                raise XtraceError("this build has no steps: it started no program that was looked up by itself")
            if asked and not self.build:
                raise XtraceError("this run has no steps; they are the programs that `xtrace build -- CMD` starts")
            return bool(self.build)
        except XtraceError as error:
            if asked:
                raise
            self._call.warn(str(error))
            return False

    def step(self, number: int) -> Step:
        if number not in self.flow.steps:
            raise XtraceError(f"there is no step {number}; this build has steps 1 to {len(self.flow.steps)}")
        return self.flow.steps[number]

    @cached_property
    def flow(self) -> Flow:
        run = None
        with suppress(XtraceError):  # The steps can outlast the trace.
            run = self.run
        return Flow(self.build.steps if self.build else (), run)

    @cached_property
    def misses(self) -> dict[int, MissCause]:
        return explain_misses(self.flow, islice(self._earlier_builds(), EARLIER_BUILDS))

    @cached_property
    def timeline(self) -> Timeline:
        entry, result = self.entry, self.entry.result
        reasons = [result.reason] if result.reason else []
        reasons += [f"priming: {priming_text(result.priming)}"] if result.priming else []
        if not self.build and result.outcome != "hit":
            return timeline_of_jobs(self.run, result.outcome, reasons)
        label, times = label_of(entry.argv[0], entry.argv, ()), (entry.started_ns, entry.ended_ns)
        command = Span(0, None, label, entry.argv, entry.cwd, *times, result.outcome, reasons)
        return timeline_of_steps(command, self.flow, self.misses)

    def _earlier_builds(self) -> Iterator[tuple[str, BuildRecord]]:
        """The earlier builds to compare with. One that hit as a whole looked up no step, and is left out."""
        for other in self._call.history.entries():
            if other.started_ns < self.entry.started_ns and other.result.outcome != "hit":
                with suppress(XtraceError):
                    if build := load_build(self._call, other):
                        yield other.id, build


def timeline_of_steps(command: Span, flow: Flow, misses: Mapping[int, MissCause]) -> Timeline:
    spans = [_span(step, flow, misses.get(step.id)) for step in flow.steps.values()]
    return Timeline([command, *spans], flow.file_flows, flow.workers, of_steps=bool(spans))


def _span(step: Step, flow: Flow, why: MissCause | None) -> Span:
    label = label_of(step.program, step.argv, flow.written[step.id])
    times = (step.started_ns, step.ended_ns)
    reasons = why.reasons if why else ["primed: it was run ahead of the build"] * step.is_primed
    return Span(step.id, step.parent, label, step.argv, step.cwd, *times, step.outcome, reasons)
