"""`--sandbox` and `--image`: what the handlers of command.py do in addition for a command in the sandbox."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from xtrace.driver.call import Call
from xtrace.driver.messages import FAILED, describe
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.sandbox.bubblewrap import find_bubblewrap
from xtrace.sandbox.hidden import explain_failure
from xtrace.sandbox.images.catalog import Catalog
from xtrace.sandbox.sandbox import Sandbox
from xtrace.sandbox.scratch import make_scratch, remove_tree, sweep
from xtrace.server.wire import Launch
from xtrace.trace.decode import read_trace

_NOT_SET_UP = "the sandbox could not be set up, so the command did not run"
_SPARE_FOLDER = "/var/tmp"
# bubblewrap's own failure, and the tracer's.
_SETUP_FAILURES = (1, FAILED)


class SandboxedCommand:
    """One command's sandbox, from its lookup to the moving out of its outputs."""

    def __init__(self, call: Call, sandbox: Sandbox) -> None:
        self._call, self._sandbox = call, sandbox
        self.context = sandbox.context
        self.move_outputs_out = sandbox.move_outputs_out
        self.with_undeclared_outputs = sandbox.afterwards

    @classmethod
    def prepare(cls, call: Call, removal: ExitStack) -> "SandboxedCommand":
        """Set up the sandbox. Closing `removal` has the sandbox removed after the reply."""
        find_bubblewrap(call.request.env)
        call.state.sandbox_folder, sandbox = _prepare(call, call.context(), removal)
        return cls(call, sandbox)

    @classmethod
    def resume(cls, call: Call) -> "SandboxedCommand":
        call.later(lambda: _clean_up(call.state.sandbox_folder))
        log = call.request.log
        if not log or not os.fstat(log.fileno()).st_size:
            raise _no_trace(call)
        return cls(call, Sandbox.resume(call.state.sandbox_folder, call.context()))

    def wrap(self, launch: Launch) -> None:
        """Have the launcher start bubblewrap, which starts a tracer of its own around the command."""
        with _setting_up():
            launch.argv, launch.log_descriptor = self._sandbox.command(self._call.settings.backend)
        launch.backend = "none"
        # With a report to make, the launcher fails if nobody answers. Here the outputs depend on the answer.
        launch.reports = launch.reports or [os.devnull]

    def settle(self, run: Run, afterwards: ExitStack) -> Run:
        """The run with its declared outputs alone. Closing `afterwards` brings those out."""
        call, sandbox, log = self._call, self._sandbox, self._call.request.log
        sandbox.check_inputs(run)
        if log and run.returncode and not call.request.interrupted:
            call.warnings.extend(explain_failure(read_trace(log), run, sandbox.root, call.request.env))
        _warn_if_nothing_is_declared(call, run)
        afterwards.callback(self.move_outputs_out)
        return sandbox.for_storing(run)


def context_inside(call: Call, outer: Context) -> Context:
    """What a lookup in the sandbox would use. It lasts until the reply."""
    with ExitStack() as done:
        return _prepare(call, outer, done)[1].context


def _prepare(call: Call, outer: Context, removal: ExitStack) -> tuple[str, Sandbox]:
    """Set up a sandbox in a new folder. Closing `removal` has the folder removed after the reply."""
    settings = call.settings
    image = Catalog(settings.dir).find(settings.image) if settings.image else None
    with _setting_up():
        folder = _new_folder(call)
        removal.callback(call.later, lambda: _clean_up(folder))
        return folder, Sandbox.prepare(folder, outer, image, settings.keep_env)


@contextmanager
def _setting_up() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise XtraceError(f"{_NOT_SET_UP}: {describe(error)}") from None


def _new_folder(call: Call) -> str:
    """Make a sandbox's folder: in the store, so that outputs usually leave by a rename, or elsewhere if that fails."""
    try:
        return os.path.realpath(make_scratch(f"{call.settings.dir}/sandboxes", call.request.pid))
    except OSError:
        return os.path.realpath(make_scratch(_SPARE_FOLDER, call.request.pid))


def _clean_up(folder: str) -> None:
    remove_tree(folder)
    sweep(os.path.dirname(folder))


def _no_trace(call: Call) -> XtraceError:
    if call.request.returncode not in _SETUP_FAILURES:
        return XtraceError("the sandbox was killed, so nothing came out")
    call.request.returncode = 0  # That status is not the command's, and must not be passed on as if it were.
    return XtraceError(f"{_NOT_SET_UP} (see `xtrace doctor`)")


def _warn_if_nothing_is_declared(call: Call, run: Run) -> None:
    written = (output.path for output in run.pathset.outputs if output.path.startswith("$"))
    if not call.settings.outputs and not run.returncode and (first := next(written, None)):
        call.warn(f"no output is declared, so {first} stays in the sandbox; fix: add --output")
