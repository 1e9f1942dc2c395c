"""The `Call` that every handler and subcommand is given."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from xtrace.driver.messages import LOG_VARIABLE, append_to_log
from xtrace.driver.remotes import executor_of, remotes_of
from xtrace.driver.state import CommandState, Configuration
from xtrace.history.folder import History
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.globs import matcher
from xtrace.model.roots import WORKSPACE, Roots
from xtrace.server.wire import Request
from xtrace.settings.table import Settings

if TYPE_CHECKING:
    from xtrace.prime.ipc_folder import IpcFolder


@dataclass
class Call:
    """One request with its parsed options and settings: all that a handler or a subcommand may know."""

    request: Request
    options: Namespace
    command: Sequence[str]
    """What follows `--`."""
    settings: Settings
    state: CommandState
    private: bool
    """This process serves no one else, and shares the user's terminal and stderr."""
    is_build: bool = False
    warnings: list[str] = field(default_factory=list)
    after_reply: ExitStack = field(default_factory=ExitStack)
    """Closed when the user no longer waits for us."""

    @property
    def cwd(self) -> str:
        if not self.request.cwd:
            raise XtraceError("the working directory has been removed")
        return self.request.cwd

    @property
    def configuration(self) -> Configuration:
        return self.state.configuration

    @property
    def has_terminal(self) -> bool:
        return any(inherited.number == 2 and inherited.terminal for inherited in self.request.descriptors)

    @property
    def is_in_ci(self) -> bool:
        return self.request.env.get("CI", "").lower() not in ("", "0", "false") and not self.request.nested

    @property
    def workspace(self) -> str:
        return self.configuration.roots[WORKSPACE]

    @property
    def history(self) -> History:
        return History(self.settings.dir, self.request.real_workspace or self.workspace, self.settings.history_limit)

    def uncached(self) -> "Call":
        """This call with the cache off, for subcommands that examine a run. A hit would show them nothing."""
        return replace(self, settings=replace(self.settings, cache=False))

    def has_flag(self, flag: str) -> bool:
        """Was this setting's flag on the command line?"""
        return any(given.flag == flag for given in self.options.setting_flags)

    def path(self, given: str) -> str:
        return given if given.startswith("/") else os.path.join(self.cwd, given)

    def context(self) -> Context:
        """The command as an action, with its declarations."""
        settings, request = self.settings, self.request
        action = Action(
            self.command,
            cwd=self.cwd,
            env={},
            inputs=settings.inputs,
            outputs=settings.outputs,
            roots=dict(settings.roots),
            ignore=settings.ignore,
            pass_env=settings.pass_env,
        )
        action.env = request.env  # It comes from the kernel, so checking each variable would only slow a hit.
        roots = Roots(self.configuration.roots)
        return Context(
            action,
            self.cwd,
            roots,
            request.umask,
            request.descriptors,
            settings.rule,
            allow=settings.allow,
            host=request.host,
            tool_caches=settings.tool_caches,
            has_project_inputs=not (self.has_flag("-i") or self.has_flag("--input") or "XTRACE_INPUTS" in request.env),
        )

    def check_settings(self) -> None:
        """Refuse a bad glob or remote now, rather than when the command has run."""
        settings = self.settings
        if globs := settings.inputs + settings.outputs + settings.ignore + settings.tool_caches:
            matcher(globs, self.request.cwd, Roots(self.configuration.roots))
        if settings.ignore and (glob := self._glob_for_whole_workspace()):
            self.warn(f"the ignored glob {glob!r} covers the whole workspace, so no edit there will cause a miss")
        for remote in remotes_of(settings):
            remote.check_folder()
        if settings.executor:
            executor_of(settings)

    def _glob_for_whole_workspace(self) -> str | None:
        roots, any_file = Roots(self.configuration.roots), os.path.join(self.workspace, "\1")
        return next((glob for glob in self.settings.ignore if matcher([glob], self.request.cwd, roots)(any_file)), None)

    def priming(self) -> "IpcFolder | None":
        """The folder through which a primed build talks to its primer. None for any other command."""
        if not self.state.priming_folder:
            return None
        from xtrace.prime.ipc_folder import IpcFolder

        return IpcFolder(self.state.priming_folder)

    def log(self, decision: str) -> None:
        """Append a line to the file that XTRACE_LOG names. It must hold no argument, token or value of a variable."""
        if path := self.request.env.get(LOG_VARIABLE):
            append_to_log(os.path.join(self.request.cwd, path), self.request.pid, decision)

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def later(self, work: Callable[[], object]) -> None:
        self.after_reply.callback(work)
