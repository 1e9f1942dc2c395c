"""Every example in the manual runs as it is written, or says why it cannot."""

import json

import pytest
from helpers.manual import PAGES, blocks_of, indented_blocks, page_name
from helpers.shell_session import commands_of, failures
from helpers.workspace import PROJECT, need


def faults_of(name, text, workspace):
    faults = [f"an indented block needs a fence: {line}" for line in indented_blocks(text)]
    commands = []
    for block in blocks_of(text):
        if block.mark.startswith("not run: "):
            continue
        if block.mark.startswith("tested in "):
            test = PROJECT / block.mark.removeprefix("tested in ")
            if not (test.is_file() and name in test.read_text()):
                faults.append(f"line {block.line}: no such test reads this page")
        elif block.language == "needs":
            need(*block.text.split())
        elif (more := commands_of(block)) is not None:
            commands += more
        elif block.language == "json":
            json.loads(block.text)
        elif block.language == "toml":
            folder = workspace.write(f"../settings-{block.line}/xtrace.toml", block.text).parent
            if refusal := workspace.xtrace("--", "true", cwd=folder, check=False).stderr:
                faults.append(f"line {block.line}: {refusal}")
        else:
            faults.append(f"line {block.line}: the block is neither run nor marked with `<!-- not run: REASON -->`")
    return faults + (failures(commands, workspace) if commands else [])


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_the_examples_of(page, workspace):
    if faults := faults_of(page_name(page), page.read_text(), workspace):
        pytest.fail("\n".join([page_name(page), *faults]), pytrace=False)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("```console\n$ echo one\ntwo\n```", "line 2, status 0"),
        ("```console\n$ echo one\n```", "line 2, status 0"),
        ("```console\n$ echo one; echo two\no...\n```", "line 2, status 0"),
        ("```console\n$ true\n$ false\n```", "line 3, status 1"),
        ("```console\n$ true  # exits with 1\n```", "line 2, status 0"),
        ("```sh\nfalse\ntrue\n```", "line 1, status 1"),
        ("```sh\nexit\n```", "the shell ended"),
        ("```python\nraise SystemExit(3)\n```", "status 3"),
        ("```toml\nno-such-key = 1\n```", "no-such-key"),
        ("```yaml\nkey: value\n```", "neither run nor marked"),
        ("Run:\n\n    true\n", "needs a fence"),
        ("<!-- tested in tests/absent.py -->\n```sh\ntrue\n```", "no such test"),
        ("<!-- tested in tests/conftest.py -->\n```sh\ntrue\n```", "no such test"),
    ],
)
def test_a_wrong_example_is_found(text, fault, workspace):
    [found] = faults_of("page.md", text, workspace)
    assert fault in found
