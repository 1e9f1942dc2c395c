"""man/xtrace.1 says what --help says."""

import re
import sys

from helpers.workspace import PROJECT, need

from xtrace.cli.arguments import overview, parser_for
from xtrace.cli.subcommands import SUBCOMMANDS

PAGE = PROJECT / "man/xtrace.1"


def test_the_page_is_up_to_date(workspace):
    workspace.run(sys.executable, PROJECT / "man/generate.py", "xtrace.1")
    assert PAGE.read_text() == (workspace.root / "xtrace.1").read_text(), "run `make man`"


def test_every_flag_and_example_can_be_copied_from_it(workspace):
    need("man")
    shown = workspace.run("man", "--warnings", "--local-file", PAGE, env={"MANWIDTH": "200"})
    assert shown.stderr == ""
    helps = overview() + "".join(parser_for(row).format_help() for row in SUBCOMMANDS.values())
    assert set(re.findall(r"--[a-z-]+", helps)) <= set(re.findall(r"--[a-z-]+", shown.stdout))
    assert [row.example for row in SUBCOMMANDS.values() if row.example not in shown.stdout] == []
