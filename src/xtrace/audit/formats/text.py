"""The report for a terminal."""

from collections.abc import Callable, Iterator
from itertools import groupby

from xtrace.audit.finding import Finding
from xtrace.audit.grouping import by_fix, split_repeats, targets_text
from xtrace.audit.report import Report, counted
from xtrace.audit.rules import Level
from xtrace.model.printable import printable
from xtrace.model.variables import describe_names

SHOWN_PER_RULE = 20
SHOWN_PER_FIX = 5
SHOWN_FOLDERS = 5
SHOWN_VARIABLES = 8
_STYLES = {Level.ERROR: "red", Level.WARNING: "yellow", Level.NOTE: "cyan"}

Paint = Callable[[str, str], str]


def render(report: Report, paint: Paint = lambda text, _: text) -> str:
    return "".join(f"{line}\n" for line in _lines(report, paint))


def _lines(report: Report, paint: Paint) -> Iterator[str]:
    for (level, rule), findings in groupby(report.findings, lambda finding: (finding.level, finding.rule)):
        groups = by_fix(findings)
        for group in groups[:SHOWN_PER_RULE]:
            yield from _group_lines(group, paint)
        if rest := sum(map(len, groups[SHOWN_PER_RULE:])):
            yield from (f"... and {rest:,} more of {level}[{rule}]; --format json lists them all", "")
    if varied := [trial.factor for trial in report.trials if trial.varied]:
        yield f"varied: {', '.join(varied)}"
    yield from (printable(f"not varied: {t.factor}: {t.detail}") for t in report.trials if not t.varied)
    if report.system:
        yield paint(printable(_system_line(report)), "dim")
    if names := report.run.pathset.variables:
        yield paint(printable(f"variables that count: {describe_names(names, SHOWN_VARIABLES)}"), "dim")
    if report.run.returncode:
        yield f"the command {report.ending}, so this audit covers only what it did until then"
    yield paint(f"xtrace audit: {report.counts_line}", "bold")


def _group_lines(group: list[Finding], paint: Paint) -> Iterator[str]:
    first, (repeats, others) = group[0], split_repeats(group)
    yield f"{paint(f'{first.level}[{first.rule}]', _STYLES[first.level])}: {printable(first.message)}"
    if first.chain:
        yield f"  via: {printable(' > '.join(first.chain))}"
    if targets := targets_text(group):
        yield f"  target: {printable(targets)}"
    if repeats:
        yield f"  also: {printable(', '.join(repeat.path for repeat in repeats[:SHOWN_PER_FIX]))}"
    yield from (f"  also: {printable(other.message)}" for other in others[:SHOWN_PER_FIX])
    if rest := len(repeats[SHOWN_PER_FIX:]) + len(others[SHOWN_PER_FIX:]):
        yield f"  and {rest:,} more with this fix; --format json lists them all"
    yield from (f"  fix: {printable(first.fix)}", "")


def _system_line(report: Report) -> str:
    folders = [f"{path} ({files:,})" for path, files in report.system[:SHOWN_FOLDERS]]
    folders += ["..."] * (len(report.system) > SHOWN_FOLDERS)
    total = counted(sum(folder.files for folder in report.system), "system and toolchain file")
    return f"allowed: {total} in {', '.join(folders)}"
