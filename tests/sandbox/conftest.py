"""Fixtures that run commands in the sandbox."""

import json

import pytest
from helpers.workspace import need


@pytest.fixture(autouse=True)
def bubblewrap():
    need("bwrap")


@pytest.fixture
def sandboxed(workspace):
    """Runs a shell script in the sandbox, after the options."""

    def run(*words, **options):
        return workspace.xtrace("--sandbox", *words[:-1], "--", "sh", "-ec", words[-1], **options)

    return run


@pytest.fixture
def cached(sandboxed, tmp_path):
    """The same with the cache. Returns the outcome and stdout."""

    def run(*words, **options):
        done = sandboxed("--cache", "--result", tmp_path / "result.json", *words, **options)
        return json.loads((tmp_path / "result.json").read_text())["outcome"], done.stdout

    return run
