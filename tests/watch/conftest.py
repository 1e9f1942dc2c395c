"""Fixtures that run `xtrace watch` and read what it prints."""

import fcntl
import os
import select
import signal
import subprocess
import termios
import time

import pytest
from helpers.workspace import BIN

TIMEOUT_S = 60
QUIET_S = 0.3


class Terminal:
    """A program in the foreground of a pseudo-terminal of its own."""

    def __init__(self, workspace, argv, **options):
        self._ours, theirs = os.openpty()
        self.process = subprocess.Popen(
            argv,
            **{"cwd": workspace.root, "env": workspace.env, "stdin": theirs, "stdout": theirs, "stderr": theirs}
            | options,
            start_new_session=True,
            preexec_fn=lambda: fcntl.ioctl(0, termios.TIOCSCTTY, 0),
        )
        os.close(theirs)
        self._unread = b""

    def until(self, text):
        """What is shown from now to the end of the line that has this text."""
        deadline = time.monotonic() + TIMEOUT_S
        while (at := self._unread.find(text.encode())) < 0 or b"\n" not in self._unread[at:]:
            assert self._read(deadline - time.monotonic()), f"no {text!r} in {self._unread.decode()}"
        end = self._unread.index(b"\n", at) + 1
        shown, self._unread = self._unread[:end], self._unread[end:]
        return shown.decode().replace("\r\n", "\n")

    def until_idle(self):
        return self.until("; watching ")

    def assert_quiet(self):
        """On a loaded machine a wrong run may come later. Then it shows in what the test reads next."""
        self._read(QUIET_S)
        assert self._unread == b""

    def type(self, text):
        os.write(self._ours, text.encode())

    def wait(self):
        return self.process.wait(TIMEOUT_S)

    def close(self):
        if self.process.poll() is None:
            self.process.terminate()
            try:
                self.process.wait(10)
            except subprocess.TimeoutExpired:
                os.killpg(self.process.pid, signal.SIGKILL)
                self.process.wait()
        os.close(self._ours)

    def _read(self, seconds):
        if not select.select([self._ours], [], [], max(seconds, 0))[0]:
            return False
        try:
            self._unread += os.read(self._ours, 1 << 16)
        except OSError:  # All that had the terminal open have ended.
            return False
        return True


@pytest.fixture
def terminal(workspace):
    opened = []

    def start(*argv, **options):
        opened.append(Terminal(workspace, argv, **options))
        return opened[-1]

    yield start
    for each in opened:
        each.close()


@pytest.fixture
def watch(terminal):
    """Starts `xtrace watch OPTIONS -- sh -c SCRIPT`."""
    return lambda script, *options, **others: terminal(
        BIN / "xtrace", "watch", *options, "--", "sh", "-c", script, **others
    )
