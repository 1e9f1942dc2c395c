"""Fixtures that run the audit, from Python and from the command line."""

import json

import jsonschema
import pytest
from helpers.workspace import PROJECT

import xtrace

SCHEMA = json.loads((PROJECT / "docs/schemas/audit.schema.json").read_text())


@pytest.fixture
def audit(workspace):
    """Audits a shell script in the workspace, through the Python API."""

    def audit(script, env=None, **options):
        action = xtrace.Action(["sh", "-ec", script], cwd=workspace.root, env=workspace.env | (env or {}))
        report = xtrace.audit(action, **options)
        assert report.run.returncode == 0, report.run.stderr
        return report

    return audit


@pytest.fixture
def audit_command():
    """Runs `xtrace audit`, and returns its status and its JSON report, which must follow the schema."""

    def audit_command(workspace, *arguments, **options):
        done = workspace.xtrace("audit", "--format", "json", *arguments, check=False, **options)
        assert done.stdout, done.stderr
        document = json.loads(done.stdout)
        jsonschema.validate(document, SCHEMA)
        return done.returncode, document

    return audit_command


@pytest.fixture
def sources(workspace):
    workspace.write("a.c", '#include <stdio.h>\n#include "a.h"\nint main(void) { return puts(WORD) < 0; }\n')
    workspace.write("a.h", '#define WORD "word"\n')
    workspace.write("dated.c", "const char *built = __DATE__;\n")
    workspace.write("words", "b\nA\na\nB\n")
