"""`xtrace explain`: why a run missed."""

import json
from argparse import ArgumentParser
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from xtrace.build.analysis.misses import MissCause
from xtrace.cli.recorded import add_run_argument, find_recorded
from xtrace.cli.render.explain_steps import REPLAYED, advice_lines, cause_lines, one_cause_lines, why_fields
from xtrace.cli.render.summary import headline, outcome_text
from xtrace.cli.render.terminal import Painter, command_line, printable
from xtrace.cli.run_analysis import RunAnalysis, add_step_options
from xtrace.driver.advice import advise, advise_on_build
from xtrace.driver.call import Call
from xtrace.history.entry import HistoryEntry, RunResult
from xtrace.lookup.explain import Explanation, key_differences, nearest

PHASES = {
    "weak": "this command has not been stored with these arguments and settings",
    "strong": "this command has been stored, but what it depends on has changed",
}


class RunExplanation(NamedTuple):
    """Why one run missed or was not stored, with the fields that `explain --json` prints."""

    run: str
    outcome: str
    reason: str
    phase: str = ""
    compared_with: str = ""
    """The id of an earlier run."""
    differences: Iterable[str] = ()
    confirmation: str = ""
    obstacles: Sequence[str] = ()
    advice: Sequence[str] = ()


def add_arguments(parser: ArgumentParser) -> None:
    add_run_argument(parser, files=False)
    add_step_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def main(call: Call) -> int:
    options, entry = call.options, find_recorded(call)
    analysis = RunAnalysis(call, entry)
    has_steps = analysis.has_steps()
    if options.step is not None:
        _explain_step(analysis, options.step, options.json)
        return 0
    verdict = judge(entry, call.history.entries())
    advice = (advise_on_build if entry.result.has_steps else advise)(verdict.obstacles, verdict.differences)
    verdict = verdict._replace(advice=advice)
    if options.json:
        steps = {"steps": list(map(why_fields, analysis.misses.values()))} if has_steps else {}
        _print_json(verdict._asdict() | steps)
        return 0
    paint = Painter()
    for line in headline(entry.result, paint):
        print(line)
    lines = [*_describe(entry, verdict), *verdict.confirmation.splitlines(), *_what_to_do(verdict, entry.result)]
    _print(outcome_text(entry.result, paint), entry.argv, map(printable, lines))
    if has_steps:
        print(*cause_lines(analysis, in_full=options.steps), sep="\n")
    return 0


def _explain_step(analysis: RunAnalysis, number: int, as_json: bool) -> None:
    step = analysis.step(number)
    why = analysis.misses.get(number, MissCause(step))
    if as_json:
        _print_json({"run": analysis.entry.id, **why_fields(why)})
    else:
        _print(Painter().outcome(step.outcome), step.argv, one_cause_lines(analysis, why))


def judge(entry: HistoryEntry, history: Iterable[HistoryEntry]) -> RunExplanation:
    verdict = RunExplanation(entry.id, entry.result.outcome, entry.result.reason)
    if not (explanation := Explanation.decode(entry.explanation)):
        return verdict
    verdict = verdict._replace(
        phase=explanation.phase,
        differences=explanation.changes,
        confirmation=explanation.confirmation,
        obstacles=explanation.obstacles,
    )
    if explanation.phase != "weak":
        return verdict
    stored = (other for other in history if other.started_ns < entry.started_ns and other.result.strong)
    earlier = {other.id: known for other in stored if (known := Explanation.decode(other.explanation))}
    if not (other := nearest(explanation, earlier)):
        return verdict
    differences = list(key_differences(earlier[other], explanation)) or [
        "none: its result has been removed from the cache"
    ]
    return verdict._replace(compared_with=other, differences=differences)


def _print_json(fields: Mapping[str, object]) -> None:
    print(json.dumps({"format": "xtrace-explain", "version": 1, **fields}, indent=2))


def _print(outcome: str, argv: Sequence[str], lines: Iterable[str]) -> None:
    print(f"{outcome}: {command_line(argv)}")
    for line in lines:
        print(f"  {line}")


def _what_to_do(verdict: RunExplanation, result: RunResult) -> Iterable[str]:
    if verdict.advice:
        yield from advice_lines(verdict.advice)
    elif result.has_steps and result.outcome == "uncacheable":
        yield "nothing needs doing: its steps are cached one by one"
    elif result.outcome == "miss" and result.strong and verdict.phase and not verdict.confirmation:
        yield "nothing needs doing: this run is stored for next time"


def _describe(entry: HistoryEntry, verdict: RunExplanation) -> Iterable[str]:
    if verdict.outcome == "traced":
        yield "it was not looked up; run it with --cache"
    elif verdict.outcome == "hit":
        remark = entry.result.hit_remark
        yield f"{REPLAYED} ({remark})" if remark else REPLAYED
    elif verdict.outcome == "uncacheable":
        first, *others = verdict.obstacles or [verdict.reason]
        yield f"it was not stored: {first}"
        if verdict.advice or not entry.result.has_steps:
            yield from (f"and: {obstacle}" for obstacle in others)
        if not verdict.differences:
            return
    elif not verdict.differences and verdict.phase != "weak":
        yield verdict.reason
    if verdict.phase:
        yield PHASES[verdict.phase]
    if verdict.differences:
        other = f"run {verdict.compared_with}" if verdict.compared_with else "the closest stored run"
        yield f"differences from {other}:"
        yield from (f"  {difference}" for difference in verdict.differences)
    elif verdict.phase == "weak":
        yield "this workspace's history has no earlier stored run like it"
