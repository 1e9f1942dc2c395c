"""The copy of the workspace that a subcommand takes before its command, and reruns that command from afterwards.

One private process serves both halves of such a request. If it never gets the second, its exit removes the copy.
"""

import os
import select
import signal
import threading

from xtrace.audit.reproduce.snapshot import Snapshot
from xtrace.cli.render.terminal import to_stderr
from xtrace.driver.call import Call
from xtrace.driver.messages import message_line
from xtrace.model.errors import XtraceError

_taken: list[Snapshot] = []


def take(call: Call, user: str) -> None:
    """Copy the workspace. `user` is the flag or subcommand that messages name."""
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # So that the copies are removed.
    _taken.append(Snapshot.take(call.context(), user, leave_out=[call.settings.dir]))


def resume(call: Call, user: str) -> Snapshot:
    if not _taken:
        raise XtraceError(f"{user} lost its copy of the workspace while the command ran")
    if call.has_terminal:
        to_stderr(message_line("running the command again in copies of the workspace"))
    _end_with_launcher(call.request.pid)
    return _taken.pop()


def _end_with_launcher(pid: int) -> None:
    """Stop when the launcher dies, since reruns may take hours and nobody would read the answer."""
    launcher = os.pidfd_open(pid)

    def watch() -> None:
        select.select([launcher], [], [])
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=watch, daemon=True).start()
