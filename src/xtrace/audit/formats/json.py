"""The report as JSON: docs/schemas/audit.schema.json."""

import json

from xtrace.audit.finding import Finding
from xtrace.audit.report import Report
from xtrace.model.pathset import variable_fields

FORMAT = "xtrace-audit"
VERSION = 1


def render(report: Report) -> str:
    run = report.run
    document = {
        "format": FORMAT,
        "version": VERSION,
        "argv": run.context.action.argv,
        "cwd": run.context.roots.rooted(run.context.cwd),
        "returncode": run.returncode,
        "passed": report.passed,
        "counts": report.counts,
        "findings": [_fields(finding, report) for finding in report.findings],
        "known": [_fields(finding, report) for finding in report.known],
        "allowed": report.allowed,
        "system": [folder._asdict() for folder in report.system],
        **variable_fields(run.pathset),
        "trials": [trial._asdict() for trial in report.trials],
    }
    return json.dumps(document, indent=1) + "\n"


def _fields(finding: Finding, report: Report) -> dict[str, object]:
    fields = {name: getattr(finding, name) for name in ("rule", "level", "path", "message", "fix", "chain")}
    if finding.process is not None:
        process = report.run.processes[finding.process]
        fields["process"] = {"pid": process.pid, "argv": process.argv}
    if finding.target:
        fields["target"] = finding.target
    if finding.within:
        fields["within"] = finding.within._asdict()
    if finding.member:
        fields["member"] = finding.member
    if finding.rule == "non-reproducible":
        fields["factor"] = finding.factor
    return fields
