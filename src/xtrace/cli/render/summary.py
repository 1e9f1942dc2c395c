"""A run at a glance."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from xtrace.cli.render.inputs import input_lines
from xtrace.cli.render.process_tree import access_line, count_text, ending, outline_lines
from xtrace.cli.render.terminal import Painter, command_line, printable
from xtrace.history.entry import HistoryEntry, RunResult
from xtrace.model.timeline import duration
from xtrace.model.variables import describe_names
from xtrace.record.run import Run

SECTION_LINES = 30
SHOWN_VARIABLES = 30


class Section(NamedTuple):
    """A titled list in the output of `xtrace show`."""

    title: str
    size: int
    lines: Iterable[str]


def history_line(entry: HistoryEntry) -> str:
    paint, result = Painter(), entry.result
    outcome = paint.outcome(result.outcome, 11)
    if result.steps and result.has_steps:
        hit, total = result.steps["hit"], result.steps["total"]
        outcome = paint(f"{hit}/{total} hit".ljust(11), "green" if 2 * hit >= total else "yellow")
    command = command_line(entry.argv)
    return f"{entry.id}  {local_time(entry.started_ns)}  {outcome}  {ending(entry.returncode):<8}  {command:.200}"


def headline(result: RunResult, paint: Painter) -> list[str]:
    """A build's first line, which gives its gain. That says more than the outcome of the command around its steps."""
    return [paint(result.gain, "bold")] if result.has_steps else []


def outcome_text(result: RunResult, paint: Painter) -> str:
    """A run's outcome in words. It is no fault if a build cannot be replayed as a whole, so that has no colour."""
    return f"{result.outcome} as a whole" if result.has_steps else paint.outcome(result.outcome)


def summary_lines(
    entry: HistoryEntry, run: Run, step_counts: str = "", steps: Sequence[Section] = (), *, in_full: bool = False
) -> Iterator[str]:
    """The lines of `xtrace show`. For a build, the sections on its steps take the place of the processes."""
    paint, result, pathset = Painter(), entry.result, run.pathset
    yield from headline(result, paint)
    yield paint(command_line(entry.argv), "bold")
    if step_counts:
        yield f"  steps    {step_counts}"
    remark = result.reason or result.hit_remark
    yield f"  outcome  {outcome_text(result, paint)}{printable(f' ({remark})') if remark else ''}"
    yield f"  ended    {ending(entry.returncode)} after {duration(entry.ended_ns - entry.started_ns)}"
    yield f"  run      {f'{entry.id}, ' if entry.id else ''}{local_time(entry.started_ns)}, in {printable(entry.cwd)}"
    yield f"  inputs   {count_text(Counter(item.kind.value for item in pathset.entries)) or 'none'}"
    yield f"  env      {printable(describe_names(pathset.variables, None if in_full else SHOWN_VARIABLES))}"
    if result.priming:
        yield f"  priming  {printable(priming_text(result.priming))}"

    inputs = input_lines(pathset, paint, in_full=in_full)
    outputs = (access_line(item.kind, item.path, paint) for item in pathset.outputs)
    obstacles = (printable(f"{obstacle.reason}: {obstacle.detail}") for obstacle in run.obstacles)
    sections = [
        *(steps or [Section("processes", len(run.processes), outline_lines(run))]),
        Section("inputs in the workspace", len(inputs), inputs),
        Section("outputs", len(pathset.outputs), outputs),
        Section(f"why it cannot be cached{' as a whole' * result.has_steps}", len(run.obstacles), obstacles),
    ]
    for title, count, lines in sections:
        if count:
            yield f"\n{paint(title, 'bold')}"
            yield from (f"  {line}" for line in islice(lines, None if in_full else SECTION_LINES))
        if count > SECTION_LINES and not in_full:
            yield paint(f"  and {count - SECTION_LINES} more (see --all)", "dim")


def priming_text(priming: Mapping[str, object]) -> str:
    skipped = priming["skipped"] if isinstance(priming["skipped"], Mapping) else {}
    fates = [f"{priming[fate]} {fate}" for fate in ("generated", "resolved", "used", "wasted")]
    return ", ".join([*fates, *(f"{count} skipped ({why})" for why, count in skipped.items())])


def local_time(time_ns: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(time_ns / 1e9))
