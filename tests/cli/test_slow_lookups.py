"""A command that is faster than its lookup is run untraced, until it is not."""

import json
import time

import pytest

from xtrace.cli.answer import answer
from xtrace.driver import slow_lookups
from xtrace.server.wire import Finish, Launch, Request, RequestKind

COMMAND = ["sh", "-c", "cat in; exit $(cat status)"]
MINUTE_NS = 60 * 10**9


def run(workspace, *flags):
    done = workspace.xtrace("--cache", "--result", "../result", *flags, "--", *COMMAND, check=False)
    result = json.loads((workspace.root / "../result").read_text())
    assert not done.stderr
    return done, result


def is_untraced(workspace, *flags):
    return run(workspace, *flags)[1]["reason"].startswith("it was run untraced")


@pytest.fixture
def ask(workspace):
    """Requests are answered in this process, where a lookup can be made to take any time."""
    workspace.write("in", "one")
    workspace.write("status", "0")

    def ask(lookup_ns=0, **fields):
        arguments = ["--cache", "--", *COMMAND]
        request = Request(arguments, workspace.env, str(workspace.root), 0o022, 1, (), False, **fields)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(time, "thread_time_ns", iter([0, lookup_ns]).__next__)
            with answer(request, False) as reply:
                return reply

    return ask


@pytest.fixture
def look_up(workspace, ask):
    def look_up(lookup_ns):
        if isinstance(reply := ask(lookup_ns), Launch):
            assert reply.backend == "auto"
            workspace.xtrace("--bare", "../log", "auto", "../spool", "--", *COMMAND)
            with open(workspace.root / "../log", "rb") as log, open(workspace.root / "../spool", "rb") as spool:
                reply = ask(kind=RequestKind.COMMAND_END, state=reply.state, log=log, spool=spool)
        assert isinstance(reply, Finish)

    # A miss and a hit, which load all modules that a lookup needs.
    look_up(0)
    look_up(0)
    return look_up


def test_after_two_slow_lookups_it_runs_untraced_and_explain_says_why(workspace, look_up):
    look_up(MINUTE_NS)
    workspace.write("in", "a miss counts too")
    look_up(MINUTE_NS)
    workspace.write("in", "two")
    workspace.write("status", "3")
    done, result = run(workspace)
    assert (done.stdout, done.returncode, result["outcome"], result["returncode"]) == ("two", 3, "miss", 3)
    assert "run untraced, since looking it up took 60.0 s; running it took" in workspace.xtrace("explain").stdout
    assert "running it is faster than looking it up" in workspace.xtrace("cache", "stats").stdout
    assert "the trace is incomplete" in workspace.xtrace("export", "--format", "files").stderr
    assert is_untraced(workspace)
    assert not is_untraced(workspace, "--verify")
    assert not is_untraced(workspace, "--pathset", "../pathset")
    assert "${ROOT}/in" in (workspace.root / "../pathset").read_text()


def test_a_fast_lookup_starts_the_count_again(workspace, look_up):
    for lookup_ns in (MINUTE_NS, slow_lookups.SLOW_NS, MINUTE_NS):
        look_up(lookup_ns)
    assert not is_untraced(workspace)


def test_it_is_looked_up_again_once_it_is_slower_than_its_lookup(workspace, ask, look_up, monkeypatch):
    look_up(MINUTE_NS)
    look_up(MINUTE_NS)
    launch, later_ns = ask(), time.time_ns() + 2 * MINUTE_NS
    assert launch.backend == "none"
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: later_ns)
        ask(kind=RequestKind.COMMAND_END, state=launch.state)
    assert "so it will be looked up again" in workspace.xtrace("explain").stdout
    assert not is_untraced(workspace)


def test_the_lookup_is_timed_again_after_an_hour(workspace, look_up, monkeypatch):
    look_up(MINUTE_NS)
    look_up(MINUTE_NS)
    later_ns = time.time_ns() + 61 * MINUTE_NS
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: later_ns)
        look_up(1)
    assert not is_untraced(workspace)
