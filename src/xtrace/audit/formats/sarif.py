"""The report as SARIF 2.1.0, for code-scanning services and editors."""

import json
import os
import shlex
from importlib.metadata import version
from urllib.parse import quote

from xtrace.audit.finding import Finding
from xtrace.audit.formats.rule_help import HELP
from xtrace.audit.report import Report
from xtrace.audit.rules import RULES, AuditRule
from xtrace.model.digest import digest_bytes
from xtrace.model.printable import printable

SCHEMA = "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json"
_RULE_INDEXES = {name: index for index, name in enumerate(RULES)}
# Braces in a message are placeholders, and square brackets make links.
_ESCAPES = str.maketrans({"{": "{{", "}": "}}", "[": "\\[", "]": "\\]"})


def render(report: Report) -> str:
    context = report.run.context
    rules = list(map(_rule, RULES.values()))
    invocation = {
        "executionSuccessful": not report.run.returncode,
        "commandLine": printable(shlex.join(context.action.argv)),
        "workingDirectory": {"uri": _folder_uri(context.cwd)},
        "toolExecutionNotifications": [
            {"level": "note", "message": _message(f"not varied: {trial.factor}: {trial.detail}")}
            for trial in report.trials
            if not trial.varied
        ],
    }
    run = {
        "tool": {"driver": {"name": "xtrace", "version": version("xtrace-sandbox"), "rules": rules}},
        "invocations": [invocation],
        "originalUriBaseIds": {name: {"uri": _folder_uri(folder)} for name, folder in context.roots.folders.items()},
        "results": list(map(_result, report.findings)),
        # GitHub ignores `suppressions`, and would raise an alert for a finding of the baseline.
        "properties": {"inBaseline": len(report.known)},
    }
    return json.dumps({"$schema": SCHEMA, "version": "2.1.0", "runs": [run]}, indent=1) + "\n"


def _rule(rule: AuditRule) -> dict[str, object]:
    harm, remedy = HELP[rule.name]
    return {
        "id": rule.name,
        "shortDescription": {"text": rule.summary},
        "fullDescription": {"text": f"{rule.summary} {harm}"},
        "help": {"text": remedy},
        "defaultConfiguration": {"level": rule.level},
    }


def _result(finding: Finding) -> dict[str, object]:
    via = f"via: {' > '.join(finding.chain)}" if finding.chain else ""
    target = f"target: {finding.within}" if finding.within else ""
    fingerprint = digest_bytes(json.dumps(finding.identity).encode())
    # Findings with no path can differ in their messages alone.
    line_hash = digest_bytes(os.fsencode(fingerprint + ("" if finding.path else finding.message)))
    is_defined = bool(finding.file and finding.path)
    return {
        "ruleId": finding.rule,
        "ruleIndex": _RULE_INDEXES[finding.rule],
        "level": finding.level,
        "message": _message(finding.message, via, target, f"fix: {finding.fix}"),
        "locations": [_location(finding.file or finding.path, finding.line)],
        **({"relatedLocations": [_location(finding.path)]} if is_defined else {}),
        # GitHub follows an alert from run to run by the first of these alone.
        "partialFingerprints": {"primaryLocationLineHash": f"{line_hash[:16]}:1", "xtrace/v1": fingerprint},
        "properties": {"factor": finding.factor} if finding.factor else {},
    }


def _message(*lines: str) -> dict[str, str]:
    return {"text": "\n".join(printable(line).translate(_ESCAPES) for line in lines if line)}


def _location(path: str, line: int = 1) -> dict[str, object]:
    """A finding's place in SARIF.

    A finding with no file stands at the workspace, since services drop a result with no physical location.
    """
    region = {"startLine": line, "startColumn": 1, "endLine": line, "endColumn": 1}
    if path.startswith("/"):
        return {
            "physicalLocation": {"artifactLocation": {"uri": f"file://{quote(os.fsencode(path))}"}, "region": region}
        }
    root, _, rest = (path if path.startswith("${") else "${ROOT}")[2:].partition("}")
    artifact = {"uri": quote(os.fsencode(rest[1:] or ".")), "uriBaseId": root}
    logical = {"logicalLocations": [{"name": printable(path)}]} if path and not path.startswith("${") else {}
    return {"physicalLocation": {"artifactLocation": artifact, "region": region}, **logical}


def _folder_uri(folder: str) -> str:
    return f"file://{quote(os.fsencode(folder.rstrip('/')))}/"
