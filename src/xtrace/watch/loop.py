"""The watch itself: run the command, wait until its pathset stops fitting, and start over."""

import os
import signal
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

from xtrace.history.trace_file import load_trace
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import file_clock_ns
from xtrace.model.context import Context
from xtrace.model.pathset import Entry, Kind, Pathset
from xtrace.record.run import Run
from xtrace.watch.child import raising_on_signals, run_child
from xtrace.watch.during_run import ChangesDuringRun
from xtrace.watch.inputs import Inputs, InputStates, OwnFiles
from xtrace.watch.notifier import Notifier

CHANGES_NAMED = 3


@dataclass
class WatchLoop:
    """One `xtrace watch`. Each run is an ordinary `xtrace run` or `xtrace build`, whose trace says what to watch."""

    xtrace_argv: Sequence[str]
    """The launcher, its subcommand and its options."""
    context: Context
    env: Mapping[str, str]
    settings_files: Sequence[str]
    """They are watched too, whether or not they exist."""
    own_paths: Sequence[str]
    """What xtrace itself writes to during a run, such as the store."""
    say: Callable[[str], None]
    _memo: DigestMemo = field(default_factory=DigestMemo)
    _warnings: set[str] = field(default_factory=set)

    def run(self) -> int:
        """Watch until a signal raises Signalled.

        It returns only if the first run leaves no trace, and then with that run's status.
        """
        with raising_on_signals(), tempfile.TemporaryDirectory(prefix="xtrace-watch-") as scratch, ExitStack() as stack:
            own = OwnFiles(tuple(map(os.path.realpath, [scratch, *self.own_paths])), _streams())
            inputs, earlier = None, self._states_before_first_run(own)
            while True:
                # 1. Run the command. If xtrace itself fails, as on a bad setting, the last run's inputs stand.
                started_ns = file_clock_ns()
                status, run = self._run_command(f"{scratch}/trace")
                if run:
                    inputs = Inputs(run, self.settings_files, own, self._memo)
                elif not inputs:
                    return status if status >= 0 else 128 - status

                # 2. Listen first and then look, so that no change falls between the two.
                stack.close()  # The last notifier. Closing it takes milliseconds, which would have delayed the run.
                notifier = stack.enter_context(closing(Notifier(inputs.entries, self._warn_of_polling)))
                changes = inputs.look(inputs.entries)
                if run:
                    changes = list(ChangesDuringRun(inputs, earlier, started_ns))

                # 3. Wait for a change, unless one came during the run.
                if changes:
                    self.say(f"{_outcome(status)}; meanwhile {_listed(changes)}; running again")
                else:
                    self.say(f"{_outcome(status)}; watching {len(inputs.entries)} paths")
                    while not changes:
                        changes = inputs.look(notifier.wait())
                    self.say(f"{_listed(changes)}; running again")
                earlier = inputs.states

    def _run_command(self, trace_path: str) -> tuple[int, Run | None]:
        # Either folder may have been removed since the last run, and the working directory made anew.
        os.makedirs(os.path.dirname(trace_path), 0o700, exist_ok=True)
        with suppress(OSError):
            os.chdir(self.context.cwd)
        status = run_child([*self.xtrace_argv, "--trace", trace_path, "--", *self.context.action.argv], self.env)
        if not os.path.exists(trace_path):
            return status, None
        run = load_trace(trace_path)
        os.unlink(trace_path)
        if run.incomplete:
            self._warn(f"some changes may go unnoticed, since the trace is incomplete: {'; '.join(run.incomplete)}")
        return status, run

    def _states_before_first_run(self, own: OwnFiles) -> InputStates:
        """The listing of the working directory from before the first run.

        File times cannot show that a member left a folder in which the run wrote. Most often it is this folder.
        """
        listing = Entry(self.context.roots.rooted(self.context.cwd), Kind.ENUMERATE)
        run = Run(self.context, 0, (), (), Pathset((listing,)), (), (), {}, {}, False, 0, 0)
        inputs = Inputs(run, self.settings_files, own, self._memo)
        inputs.look(inputs.entries)
        return inputs.states

    def _warn_of_polling(self, cause: str) -> None:
        self._warn(f"polling for changes, since {cause}")

    def _warn(self, message: str) -> None:
        if message not in self._warnings:
            self._warnings.add(message)
            self.say(f"warning: {message}")


def _streams() -> set[tuple[int, int]]:
    streams = set()
    for descriptor in (1, 2):
        with suppress(OSError):
            status = os.fstat(descriptor)
            streams.add((status.st_dev, status.st_ino))
    return streams


def _outcome(status: int) -> str:
    if status < 0:
        return f"killed by signal {-status} ({signal.strsignal(-status)})"
    return f"failed with status {status}" if status else "done"


def _listed(changes: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(changes))
    more = len(distinct) - CHANGES_NAMED
    return ", ".join(distinct[:CHANGES_NAMED]) + (f", and {more} more" if more > 0 else "")
