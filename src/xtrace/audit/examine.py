"""The audit of one run: apply every check, then take out what the user has accepted."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.baseline import Baseline
from xtrace.audit.buildgraph.faults import Faults
from xtrace.audit.buildgraph.steps import Steps
from xtrace.audit.buildgraph.uses import UseFinder
from xtrace.audit.checks.captured import check_captured_facts
from xtrace.audit.checks.inputs import check_depfiles, check_inputs, check_unused_inputs
from xtrace.audit.checks.outputs import check_outputs
from xtrace.audit.checks.outside import check_home, check_network, check_obstacles, check_random, with_cache_folder
from xtrace.audit.finding import Finding
from xtrace.audit.report import Report, SystemFolder
from xtrace.audit.reproduce.narrow import reproduce
from xtrace.audit.reproduce.snapshot import Snapshot
from xtrace.audit.rules import RULES, Level
from xtrace.audit.runners.check import check_task_runners
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.record.derive.allowlist import Allowance, Allowlist, parse_allowlist
from xtrace.record.run import Run
from xtrace.settings.suggest import suggestion


def check_build_graph(audited: AuditedRun) -> Iterator[Finding]:
    invocations = audited.invocations
    if not any(invocation.jobs for invocation in invocations.all):
        return
    # A saved trace has no variables, and a program that a file names is not ours to run.
    if not audited.action.env or audited.context.locate:
        message = "the build's dependencies were not checked, since its tool cannot be asked for its graph"
        fix = "audit the command itself, not a saved trace, and outside a sandbox"
        yield audited.finding("unchecked", "", None, message, fix, level=Level.NOTE)
        return
    steps = Steps(invocations, audited)
    audited.target_of_job = {job: step.build_target for job, step in steps.of_job.items()}
    for process, reason in steps.gaps:
        fix = "see the limits in docs/build-graphs.md; the rest of the build was checked"
        yield audited.finding("unchecked", "", process, reason, fix)
    yield from Faults(steps.all, UseFinder(invocations, steps, audited).find(), audited).findings()


Check = Callable[[AuditedRun], Iterable[Finding]]
CHECKS: tuple[Check, ...] = (
    check_inputs,
    check_depfiles,
    check_unused_inputs,
    check_outputs,
    check_build_graph,
    check_network,
    check_home,
    check_random,
    check_captured_facts,
    check_obstacles,
)
# A row of the allowlist with no `rules` does not cover these.
_NAMED_ONLY = ("uncacheable", "unchecked")


def examine(
    run: Run, baseline: Baseline = frozenset(), snapshot: Snapshot | None = None, checks: Iterable[Check] = CHECKS
) -> Report:
    """Audit a run. With a snapshot from before the run, the command is also run again."""
    audited = AuditedRun(run)
    found = [finding for check in checks for finding in check(audited)]
    found = check_task_runners(audited, found)
    report = Report(run, (), system=_system_folders(audited))
    if snapshot:
        differences, report.trials = reproduce(audited, snapshot, found)
        found += differences

    standing = [_with_target(finding, audited) for finding in _distinct(_not_allowed(found, audited), audited)]
    report.allowed = len(_distinct(found, audited)) - len(standing)
    report.findings = [finding for finding in standing if finding.identity not in baseline]
    report.known = [finding for finding in standing if finding.identity in baseline]
    return report


def checked_allowlist(context: Context) -> tuple[Allowance, ...]:
    rows = parse_allowlist(context.allow)
    for row in rows:
        context.matcher(row.paths)
        if unknown := next((name for name in row.rules if name not in RULES), None):
            raise XtraceError(f"the allowlist names {unknown!r:.80}, which is no rule{suggestion(unknown, RULES)}")
    return rows


def _system_folders(audited: AuditedRun) -> list[SystemFolder]:
    """How many files the run read in each system folder, most first. /usr is counted by its subfolders."""
    files = Counter(
        "/".join(os.path.dirname(path).split("/")[:3]) if folder == "/usr" else audited.roots.rooted(folder)
        for path in audited.files_read
        if (folder := audited.places.system_folder(path))
    )
    return [SystemFolder(*pair) for pair in sorted(files.items(), key=lambda pair: (-pair[1], pair[0]))]


def _with_target(finding: Finding, audited: AuditedRun) -> Finding:
    """The finding with the target of the job that caused it. One on the graph names its target already."""
    job = None if finding.process is None or finding.target else audited.invocations.job_of.get(finding.process)
    return replace(finding, within=audited.target_of_job.get(job)) if job else finding


def _not_allowed(findings: Iterable[Finding], audited: AuditedRun) -> Iterable[Finding]:
    allowlist = Allowlist(checked_allowlist(audited.context), audited.context, audited.lineage)
    for finding in findings:
        rows = allowlist.covering(finding.process, finding.path)
        if not any(finding.rule in row.rules if row.rules else finding.rule not in _NAMED_ONLY for row in rows):
            yield finding


def _distinct(findings: Iterable[Finding], audited: AuditedRun) -> Sequence[Finding]:
    """The findings without repeats. Checks report one for each process, since the allowlist may cover only some."""
    kept: dict[tuple[str, str, str | None, str], Finding] = {}
    gathered = (with_cache_folder(finding, audited) for finding in findings)
    for finding in sorted(gathered, key=lambda finding: finding.rank):
        kept.setdefault((finding.rule, finding.path or finding.message, finding.factor, finding.target), finding)
    return list(kept.values())
