"""The report as one HTML page that needs no other file. It is made of sections, each with a template in page/."""

import base64
import hashlib
import shlex
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from xtrace.audit.finding import Finding
from xtrace.audit.grouping import by_fix, targets_text
from xtrace.audit.report import Report
from xtrace.audit.rules import RULES
from xtrace.history.entry import RunResult
from xtrace.model.access_words import PLAIN_WORDS
from xtrace.model.printable import printable
from xtrace.model.timeline import Span, Timeline
from xtrace.record.derive.lineage import Lineage
from xtrace.record.run import Run
from xtrace.record.timeline import timeline_of_jobs

FOLDER = Path(__file__).with_name("page")
SHOWN_PER_RULE = 500
COMMAND_LIMIT = 4000


class PageSection(NamedTuple):
    """One section of the HTML page."""

    name: str
    """That of its template, and of its script and style if it has them."""
    title: str
    size: int
    data: object = None
    """For the template, and as JSON for the script."""


def _grouped(findings: Sequence[Finding]) -> list[list[list[Finding]]]:
    """By level and rule, and then by fix."""
    return [by_fix(group) for _, group in groupby(findings, lambda finding: (finding.level, finding.rule))]


def _timeline(timeline: Timeline) -> PageSection:
    return PageSection("timeline", "Timeline", len(timeline.spans) - 1, timeline_data(timeline))


def _processes(report: Report) -> PageSection:
    processes, lineage = report.run.processes, Lineage(report.run.processes)
    flagged = {finding.process: finding.level for finding in reversed(report.findings)}
    rows = [
        {
            "parent": process.parent_index,
            "pid": process.pid,
            "name": printable(lineage.name(process.index)),
            "arguments": printable(shlex.join(process.argv[1:])) if process.executed else "(fork)",
            "status": process.returncode,
            "level": flagged.get(process.index),
        }
        for process in processes
    ]
    return PageSection("processes", "Processes", len(rows), rows)


def _accesses(report: Report) -> PageSection:
    """The section of accesses. To keep it small, each path and op is written once, and an access is three numbers."""
    ops: dict[str, int] = {}
    paths: dict[str, int] = {}
    rows: list[int] = []
    for process, op, path in report.run.accesses:
        rows += (process, ops.setdefault(op, len(ops)), paths.setdefault(path, len(paths)))
    words = [printable(PLAIN_WORDS.get(op, op)) for op in ops]
    data = {"ops": words, "paths": list(map(printable, paths)), "rows": rows}
    return PageSection("accesses", "Accesses", len(rows) // 3, data)


def render(report: Report) -> str:
    jobs = timeline_of_jobs(report.run)
    unless_empty = [
        PageSection("trials", "Reproduction", len(report.trials), report.trials),
        PageSection("known", "In the baseline", len(report.known), _grouped(report.known)),
        *([_timeline(jobs)] if jobs.spans[1:] else []),
    ]
    sections = [
        PageSection("findings", "Findings", len(report.findings), _grouped(report.findings)),
        *(section for section in unless_empty if section.size),
        _processes(report),
        _accesses(report),
        PageSection("system", "System files", sum(folder.files for folder in report.system), report.system),
    ]
    return _page("audit.html", report, sections)


def render_recorded(run: Run, timeline: Timeline, result: RunResult) -> str:
    """The page of a run that was not audited."""
    report = Report(run, ())
    sections = [_timeline(timeline), _processes(report), _accesses(report)]
    return _page("recorded.html", report, sections, timeline.spans[0], result)


def _page(
    template: str,
    report: Report,
    sections: Sequence[PageSection],
    whole: Span | None = None,
    result: RunResult | None = None,
) -> str:
    """The HTML of a whole page. `whole` has the outcome, and for a hit its own times, not those of the replayed run."""
    scripted = [section for section in sections if (FOLDER / f"{section.name}.js").exists()]
    script = "\n".join(_read(f"{name}.js") for name in ("page", *(section.name for section in scripted)))
    styled = [section.name for section in sections if (FOLDER / f"{section.name}.css").exists()]
    style = "\n".join(_read(f"{name}.css") for name in ("page", *styled))
    run, times = report.run, whole or report.run
    return (
        _environment()
        .get_template(template)
        .render(
            report=report,
            command=shlex.join(run.context.action.argv),
            started=f"{datetime.fromtimestamp(times.started_ns // 10**9, UTC):%F %T} UTC",
            seconds=(times.ended_ns - times.started_ns) / 1e9,
            whole=whole,
            result=result,
            sections=sections,
            scripted=scripted,
            script=Markup(script),
            style=Markup(style),
            policy=f"default-src 'none'; script-src {_hash_source(script)}; style-src {_hash_source(style)}",
        )
    )


def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(FOLDER),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.globals.update(rules=RULES, shown_per_rule=SHOWN_PER_RULE, targets_text=targets_text)
    environment.filters["number"] = "{:,}".format
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def _read(name: str) -> str:
    return (FOLDER / name).read_text("utf-8")


def _hash_source(text: str) -> str:
    """The Content-Security-Policy source that allows this one script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def timeline_data(timeline: Timeline) -> dict[str, object]:
    """A timeline as data for the page's script. Times are milliseconds since the command began."""
    origin_ns = timeline.spans[0].started_ns
    spans = [
        {
            "id": span.id,
            "parent": span.parent,
            "lane": timeline.lanes[span.id],
            "label": printable(span.label),
            "command": _cut(printable(shlex.join(span.argv))),
            "start": round(max(0, span.started_ns - origin_ns) / 1e6, 2),
            "took": round(span.took_ns / 1e6, 2),
            "outcome": span.outcome,
            "reasons": list(map(printable, span.reasons)),
        }
        for span in timeline.spans
    ]
    return {
        "noun": "step" if timeline.of_steps else "job",
        "spans": spans,
        "handovers": [(writer, reader, printable(path)) for writer, reader, path in timeline.file_flows],
        "critical": [span.id for span in timeline.critical_path],
        "criticalTook": timeline.critical_ns / 1e6,
    }


def _cut(command: str) -> str:
    return command if len(command) <= COMMAND_LIMIT else f"{command[:COMMAND_LIMIT]}..."
