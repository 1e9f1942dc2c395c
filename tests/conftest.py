"""Fixtures for tests that use xtrace as a user does."""

import os
import signal
import subprocess

import pytest
from support import BIN, Workspace

pytest_plugins = ["ordinary_user"]


def pytest_configure():
    """A background job starts with some signals ignored, and so would every command under test."""
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU):
        if signal.getsignal(number) == signal.SIG_IGN:
            signal.signal(number, lambda *_: None)


@pytest.fixture
def workspace(tmp_path):
    """An empty workspace with a store, a home and a server of its own."""
    root, home = tmp_path / "work", tmp_path / "home"
    (root / ".git").mkdir(parents=True)
    home.mkdir()
    env = {
        "PATH": f"{BIN}:/usr/local/bin:/usr/bin:/bin",
        "HOME": str(home),
        "LANG": "C.UTF-8",
        "XTRACE_DIR": str(tmp_path / "store"),
    }
    yield Workspace(root, env)
    if os.path.exists(env["XTRACE_DIR"]):
        subprocess.run([BIN / "xtrace", "server", "stop"], env=env, capture_output=True, check=False)
