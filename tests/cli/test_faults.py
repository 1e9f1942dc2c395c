"""A fault in xtrace's own Python never fails or repeats the command."""

import io
import os
import subprocess

import pytest
from helpers.workspace import BIN

from xtrace.cli.answer import answer
from xtrace.driver import caches, command
from xtrace.history import folder
from xtrace.server.wire import Finish, Launch, Request, RequestKind


@pytest.fixture
def ask(tmp_path):
    def ask(*arguments, **fields):
        env = {"HOME": str(tmp_path)}
        fields["kind"] = RequestKind.COMMAND_END if "state" in fields else RequestKind.COMMAND_START
        request = Request([*arguments, "--", "true"], env, str(tmp_path), 0o022, os.getpid(), (), False, **fields)
        with answer(request, False) as reply:
            return reply

    return ask


def broken(*_, **__):
    raise KeyError("a bug")


def test_in_the_lookup(ask, monkeypatch):
    monkeypatch.setattr(caches, "open_cache", broken)
    reply = ask("--cache")
    assert isinstance(reply, Launch)
    (warning,) = reply.warnings
    assert warning.startswith("xtrace: warning: running without the cache: internal error at test_faults.py:")


def test_in_the_recorder(ask, monkeypatch):
    monkeypatch.setattr(command, "read_trace", broken)
    reply = ask(state=ask().state, log=io.BytesIO())
    assert isinstance(reply, Finish)
    assert reply.returncode is None
    assert "the run was not recorded" in reply.warnings[0]


def test_in_the_history_after_the_reply(ask, monkeypatch, tmp_path):
    monkeypatch.setattr(folder, "write_archive", broken)
    subprocess.run([BIN / "xtrace", "--bare", tmp_path / "log", "auto", "--", "true"], check=True)
    with open(tmp_path / "log", "rb") as log:
        assert ask(state=ask().state, log=log) == Finish(warnings=[])
    (warning,) = ask().warnings
    assert f"cannot keep the history in {tmp_path}/.cache/xtrace" in warning
    assert ask().warnings == []


def test_but_a_report_that_cannot_be_made_is_a_failure(ask, monkeypatch):
    monkeypatch.setattr(command, "read_trace", broken)
    flags = ("--depfile", "d")
    assert ask(*flags, state=ask(*flags).state, log=io.BytesIO()).returncode == 125


def test_an_internal_error_leaves_its_traceback_in_the_store(ask, monkeypatch, tmp_path):
    monkeypatch.setattr(caches, "open_cache", broken)
    ask("--cache")
    (warning,) = ask("--cache").warnings
    (saved,) = (tmp_path / ".cache/xtrace/errors").iterdir()
    assert warning.endswith(f"; the traceback is in {saved}")
    assert all(part in saved.read_text() for part in ("Traceback", "in _replay", "in broken", "KeyError: 'a bug'"))


def test_the_log_has_each_decision_and_no_value_of_a_variable(workspace, tmp_path):
    workspace.write("in", "text")
    env = {"XTRACE_LOG": str(tmp_path / "log"), "PASSWORD": "swordfish", "XTRACE_REMOTE_TOKEN": "hunter2"}
    for _ in range(2):
        workspace.xtrace("build", "--", "sh", "-c", "sort in; true", env=env)
    log = (tmp_path / "log").read_text()
    for decision in ("miss (weak ", "/sort) runs: nothing is stored", "miss, stored: ", "hit (weak "):
        assert any(" server: " in line and decision in line for line in log.splitlines())
    assert "swordfish" not in log and "hunter2" not in log
