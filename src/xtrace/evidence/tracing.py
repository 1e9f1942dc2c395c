"""`xtrace.trace`: run an action and record it."""

import os
from dataclasses import replace

from xtrace.evidence.dependence import search_result
from xtrace.model.action import Action
from xtrace.model.context import Context, context_of
from xtrace.model.errors import XtraceError
from xtrace.record.recorder import record
from xtrace.record.run import Run
from xtrace.tools.rules import parse_rules

BACKENDS = ("auto", "ptrace", "preload")


def trace(action: Action | Context, *, backend: str = "auto") -> Run:
    """Run the action to its end, with /dev/null as stdin. It may be called from several threads at once.

    Nothing is printed: the command's output is in the run's `stdout` and `stderr`. A command that fails is no error,
    and a program that cannot be started gives the status 126 or 127, as in a shell.
    """
    from xtrace.trace.native import run_traced

    context = _checked_context(action)
    if backend not in BACKENDS:
        raise XtraceError(f"the backend {backend!r} is none of {', '.join(BACKENDS)}")
    argv, env = context.action.argv, context.action.env
    traced, output = run_traced(argv, context.cwd, env, backend=backend, umask=context.umask)
    search_result(run := record(traced, context, output))
    return run


def _checked_context(action: Action | Context) -> Context:
    """The action's context. Whatever would stop the recording is raised now, before the command starts."""
    context = replace(context_of(action), descriptors=())
    if not os.path.isdir(context.cwd):
        raise XtraceError(f"the working directory {context.action.cwd!r} is missing or is not a folder")
    if not os.access(context.cwd, os.X_OK):
        raise XtraceError(f"the working directory {context.action.cwd!r} cannot be entered")
    context.matcher(context.action.ignore)
    parse_rules(context.rules)
    return context
