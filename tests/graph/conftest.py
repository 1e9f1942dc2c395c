"""A graph in a temporary workspace, and ways to see which of its tasks ran."""

import sys
import textwrap

import pytest

import xtrace


@pytest.fixture
def here(workspace, monkeypatch):
    """The workspace, as the working directory."""
    monkeypatch.chdir(workspace.root)
    return workspace


@pytest.fixture
def graph(here, warned):
    return xtrace.Graph(here.env["XTRACE_DIR"], warn=warned.append)


@pytest.fixture
def ran():
    """Tasks only append to it, so it is none of their inputs."""
    return []


@pytest.fixture
def revise(graph, ran):
    """Call a task in a revision of its own. Gives its value and what ran."""

    def revise(task, *args, **kwargs):
        ran.clear()
        with graph:
            return task(*args, **kwargs), list(ran)

    return revise


@pytest.fixture
def script(workspace):
    """Run a program in a process of its own, and give the words that it printed."""

    def script(text, *, where=workspace, **options):
        head = "import os, sys, xtrace\n"
        head += "graph = xtrace.Graph(os.environ['XTRACE_DIR'], remotes=os.environ.get('REMOTE', '').split())\n"
        where.write("tasks.py", head + textwrap.dedent(text))
        done = where.run(sys.executable, "-B", "tasks.py", **options)
        assert not done.stderr
        return done.stdout.split()

    return script
