"""One attempt at a speculative action, and the interface of the runners that carry it out."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from xtrace.model.context import Context
from xtrace.prime.action import SpeculativeAction
from xtrace.prime.ipc_folder import Claim
from xtrace.prime.outcomes import Wasted
from xtrace.prime.run.standard_streams import StandardStreams
from xtrace.prime.run.view import PrivateView
from xtrace.record.run import Run

ATTEMPTS = 5
"""A compiler stops at the first header that it lacks, so each attempt may bring only one more to light."""


class SpeculativeRun(NamedTuple):
    """All that a runner is given for one attempt at an action."""

    context: Context
    """The real command's, but for `locate` and the descriptors."""
    program: str
    """The path that the real step gives to exec. Empty for a whole command, whose search for it is traced."""
    action: SpeculativeAction
    view: PrivateView
    folder: str
    """For scratch files."""
    extra_paths: Sequence[str]
    """Absolute paths that earlier attempts lacked."""
    streams: StandardStreams | None = None
    claim: Claim | None = None
    is_cancelled: Callable[[], bool] = bool

    @property
    def duration_s(self) -> float:
        return self.action.duration_ns / 1e9

    @property
    def command(self) -> Sequence[str]:
        """The command to start. A script's `argv` begins with its interpreter, and perhaps an argument for that."""
        argv = self.context.action.argv
        is_script = self.program in argv[1:3] and os.path.basename(self.program) != os.path.basename(argv[0])
        return argv[argv.index(self.program, 1) :] if is_script else argv

    def check_wanted(self) -> None:
        if self.is_cancelled() or (self.claim and self.claim.is_overtaken):
            raise Wasted("it was cancelled")


class Attempt(NamedTuple):
    """What one speculative run did, and which files it lacked."""

    run: Run
    lacked: Sequence[str]
    """Absolute paths that it looked for and was not given, though they are there."""


class Runner(Protocol):
    """Something that can run speculative actions: this machine, or an executor."""

    is_remote: bool
    has_failed: bool

    def check(self, action: SpeculativeAction, context: Context) -> None:
        """Raises Wasted if the last run shows that an attempt would be in vain."""

    def run(self, speculation: SpeculativeRun) -> Attempt:
        """Make one attempt. Raises OSError or XtraceError."""
