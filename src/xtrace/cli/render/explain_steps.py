"""Why the steps of a build missed, as `xtrace explain` gives it."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

from xtrace.build.analysis.misses import MissCause
from xtrace.cli.render.show_steps import short_command, step_counts
from xtrace.cli.render.terminal import Painter, printable
from xtrace.cli.run_analysis import RunAnalysis
from xtrace.driver.advice import advise_on_build, advise_on_step

CAUSES_SHOWN, STEPS_SHOWN, REASONS_SHOWN = 20, 10, 3
# A long chain of misses must not walk off the screen.
DEPTH_LIMIT = 6
REPLAYED = "nothing that it depends on had changed, so its stored result was replayed"


def why_fields(why: MissCause) -> dict[str, object]:
    step = why.step
    return {
        **{name: getattr(step, name) for name in ("id", "parent", "argv", "outcome", "reason")},
        "phase": why.phase,
        "compared_with": why.compared_with,
        "differences": [difference.text for difference in why.differences],
        "caused_by": why.caused_by,
    }


def cause_lines(analysis: RunAnalysis, *, in_full: bool) -> Iterator[str]:
    """Each first cause, the steps that it made run, and under each of those the steps that it made run in turn."""
    paint = Painter()
    first: defaultdict[tuple[str, ...], list[MissCause]] = defaultdict(list)
    led_to: defaultdict[int, list[MissCause]] = defaultdict(list)
    for why in analysis.misses.values():
        (led_to[why.caused_by[-1]] if why.caused_by else first[tuple(why.reasons)]).append(why)
    yield f"\nsteps: {step_counts(analysis)}"
    given: set[str] = set()
    causes = sorted(first.items(), key=lambda cause: -len(cause[1]))
    for reasons, steps in causes if in_full else causes[:CAUSES_SHOWN]:
        yield ""
        yield from (paint(line, "bold") for line in _reason_lines(reasons, in_full))
        chain = list(_with_consequences(steps, led_to))
        for depth, why in islice(chain, None if in_full else STEPS_SHOWN):
            indent = "  " * min(depth, DEPTH_LIMIT)
            yield f"{indent}{'so ' * (depth > 1)}step {why.step.id}: {short_command(why.step.argv)}"
            if depth > 1:
                yield from (f"{indent}   {paint(line, 'dim')}" for line in _reason_lines(why.reasons, in_full))
        if not in_full and len(chain) > STEPS_SHOWN:
            yield paint(f"  and {len(chain) - STEPS_SHOWN} more (see --steps)", "dim")
        if new := [advice for advice in _advice(steps[0], analysis) if advice not in given]:
            given.update(new)
            yield from (f"  {printable(line)}" for line in advice_lines(new))
    if not in_full and len(causes) > CAUSES_SHOWN:
        yield paint(f"\nand {len(causes) - CAUSES_SHOWN} more causes (see --steps)", "dim")


def one_cause_lines(analysis: RunAnalysis, why: MissCause) -> Iterator[str]:
    """A step's own reasons, and those of the steps that led to it."""
    if why.step.was_replayed:
        yield REPLAYED if why.step.outcome == "hit" else "it did not start, as a step around it hit"
        return
    if why.compared_with:
        yield f"differences from the same step of run {why.compared_with}:"
    yield from map(printable, [*why.reasons, *why.confirmation.splitlines()])
    pending, seen = list(why.caused_by), set(why.caused_by)
    for number in pending:
        cause = analysis.misses[number]
        yield f"step {number} ran: {short_command(cause.step.argv)}"
        yield from (f"  {printable(reason)}" for reason in cause.reasons)
        pending += [earlier for earlier in cause.caused_by if earlier not in seen]
        seen.update(cause.caused_by)
    if later := [str(number) for number, other in analysis.misses.items() if why.step.id in other.caused_by]:
        yield f"steps that ran because of it: {', '.join(later)}"
    if advice := _advice(why, analysis):
        yield from map(printable, advice_lines(advice))


def advice_lines(advice: Sequence[str]) -> list[str]:
    return ["what to do:", *(f"  {line}" for each in advice for line in each.split("\n"))]


def _advice(why: MissCause, analysis: RunAnalysis) -> list[str]:
    obstacles = [why.step.reason] * (why.step.outcome == "uncacheable")
    if obstacles and any(other.parent == why.step.id for other in analysis.flow.steps.values()):
        return advise_on_build(obstacles, [])
    return advise_on_step(obstacles, [difference.text for difference in why.differences])


def _with_consequences(
    steps: Sequence[MissCause], led_to: Mapping[int, Sequence[MissCause]]
) -> Iterator[tuple[int, MissCause]]:
    pending = [(1, why) for why in reversed(steps)]
    while pending:
        depth, why = pending.pop()
        yield depth, why
        pending += [(depth + 1, later) for later in reversed(led_to.get(why.step.id, ()))]


def _reason_lines(reasons: Sequence[str], in_full: bool) -> Iterator[str]:
    yield from map(printable, reasons if in_full else reasons[:REASONS_SHOWN])
    if not in_full and len(reasons) > REASONS_SHOWN:
        yield f"and {len(reasons) - REASONS_SHOWN} more (see --steps)"
