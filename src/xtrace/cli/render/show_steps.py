"""The steps of a build as `xtrace show` gives them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence

from xtrace.build.record import Step
from xtrace.cli.render.inputs import input_lines
from xtrace.cli.render.process_tree import INDENT_LIMIT, access_line, count_text
from xtrace.cli.render.summary import SECTION_LINES, Section
from xtrace.cli.render.terminal import Painter, command_line, printable
from xtrace.cli.run_analysis import RunAnalysis
from xtrace.model.timeline import FileFlow, Span, duration

COMMAND_WIDTH = 100
_WORDS = {"hit": "hit", "covered": "inside a hit", "miss": "missed", "uncacheable": "uncacheable"}
_FIELDS = ("id", "parent", "argv", "program", "cwd", "outcome", "reason", "weak", "strong", "is_primed", "is_remote")
_TIMES = ("started_ns", "ended_ns", "duration_ns")


def step_counts(analysis: RunAnalysis) -> str:
    counts = Counter(step.outcome for step in analysis.flow.steps.values())
    return ", ".join(f"{counts[outcome]} {words}" for outcome, words in _WORDS.items() if counts[outcome])


def short_command(argv: Sequence[str]) -> str:
    """A command line cut to fit. The middle is dropped, since the files tend to come last."""
    text, half = command_line(argv), COMMAND_WIDTH // 2
    return text if len(text) <= COMMAND_WIDTH else f"{text[: half - 3]}...{text[-half:]}"


def build_sections(analysis: RunAnalysis, *, in_full: bool) -> list[Section]:
    """The sections on a build's steps. For a large build, they list only the steps that ran."""
    paint, timeline = Painter(), analysis.timeline
    spans = timeline.spans[1:]
    ran = spans if in_full or len(spans) <= SECTION_LINES else [span for span in spans if span.id in analysis.misses]
    chain, links = timeline.critical_path, _by_reader(timeline.file_flows)
    title = f"critical path, {duration(timeline.critical_ns)}"
    return [
        Section("steps" if ran is spans else "steps that ran", len(ran), (_brief(s, paint) for s in ran)),
        Section(title, len(chain), (_row(span, printable(span.label), paint) for span in chain)),
        Section("read from other steps", len(links), (_reader_line(analysis, each) for each in links.values())),
    ]


def every_step_lines(analysis: RunAnalysis) -> Iterator[str]:
    paint, timeline, depth = Painter(), analysis.timeline, {0: -1}
    links = _by_reader(timeline.file_flows)
    children = defaultdict(list)
    for span in reversed(timeline.spans):
        children[span.parent].append(span)
    pending = children[0]
    while pending:
        span = pending.pop()
        pending += children[span.id]
        depth[span.id] = min(depth[span.parent or 0] + 1, INDENT_LIMIT)
        indent = "  " * depth[span.id]
        yield _row(span, indent + command_line(span.argv), paint)
        notes = [*span.reasons, *(f"read {path} from step {writer}" for writer, _, path in links.get(span.id, ()))]
        yield from (f"{'':32}{indent}{paint(printable(note), 'dim')}" for note in notes)


def one_step_lines(analysis: RunAnalysis, step: Step, *, in_full: bool) -> Iterator[str]:
    paint, timeline, pathset = Painter(), analysis.timeline, step.pathset
    span, by_id = timeline.by_id[step.id], timeline.by_id
    usual = f"; {duration(step.duration_ns)} when it runs" if step.was_replayed else ""
    yield paint(f"step {step.id}: {command_line(step.argv)}", "bold")
    yield f"  outcome  {paint.outcome(step.outcome)}{' (from a remote)' * step.is_remote}"
    yield from (f"  reason   {printable(reason)}" for reason in span.reasons)
    yield f"  took     {duration(span.took_ns)}{', on the critical path' * (span in timeline.critical_path)}{usual}"
    yield f"  folder   {printable(step.cwd)}"
    if step.parent:
        yield f"  inside   step {step.parent}: {short_command(by_id[step.parent].argv)}"
    yield f"  inputs   {count_text(Counter(entry.kind.value for entry in pathset.entries)) or 'none'}"
    sections = {
        "steps inside it": [_brief(inner, paint) for inner in timeline.spans if inner.parent == step.id],
        "read from": [_link(by_id[writer], path) for writer, reader, path in timeline.file_flows if reader == step.id],
        "read by": [_link(by_id[reader], path) for writer, reader, path in timeline.file_flows if writer == step.id],
        "inputs in the workspace": input_lines(pathset, paint, in_full=in_full),
        "outputs": [access_line(output.kind, output.path, paint) for output in pathset.outputs],
    }
    for title, lines in sections.items():
        if lines:
            yield f"\n{paint(title, 'bold')}"
            yield from (f"  {line}" for line in lines)


def build_fields(analysis: RunAnalysis) -> dict[str, object]:
    return {
        "steps": [_step_fields(step) for step in analysis.flow.steps.values()],
        "edges": [file_flow._asdict() for file_flow in analysis.flow.file_flows],
        "critical_path": [span.id for span in analysis.timeline.critical_path],
    }


def one_step_fields(analysis: RunAnalysis, step: Step) -> dict[str, object]:
    return {
        **_step_fields(step),
        "entries": [{"path": entry.path, "kind": entry.kind} for entry in step.pathset.entries],
        "edges": [each._asdict() for each in analysis.flow.file_flows if step.id in (each.writer, each.reader)],
    }


def _step_fields(step: Step) -> dict[str, object]:
    outputs = [output._asdict() for output in step.outputs]
    return {**{name: getattr(step, name) for name in (*_FIELDS, *_TIMES)}, "outputs": outputs}


def _row(span: Span, text: str, paint: Painter) -> str:
    outcome = paint.outcome(span.outcome, 11)
    return f"{span.id:>5}  {outcome} {'' if span.outcome == 'covered' else duration(span.took_ns):>9}  {text}"


def _brief(span: Span, paint: Painter) -> str:
    more = f", and {len(span.reasons) - 1} more" if span.reasons[1:] else ""
    reason = f"  {paint(f'[{printable(span.reasons[0])}{more}]', 'dim')}" if span.reasons else ""
    return _row(span, short_command(span.argv) + reason, paint)


def _link(other: Span, path: str) -> str:
    return printable(f"{other.id:>5}  {other.label}: {path}")


def _by_reader(file_flows: Iterable[FileFlow]) -> dict[int, list[FileFlow]]:
    groups = defaultdict(list)
    for file_flow in file_flows:
        groups[file_flow.reader].append(file_flow)
    return groups


def _reader_line(analysis: RunAnalysis, file_flows: Sequence[FileFlow]) -> str:
    files = ", ".join(f"{path} from step {writer}" for writer, _, path in file_flows[:2])
    more = f", and {len(file_flows) - 2} more" if file_flows[2:] else ""
    return _link(analysis.timeline.by_id[file_flows[0].reader], files + more)
