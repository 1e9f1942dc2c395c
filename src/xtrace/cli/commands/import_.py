"""`xtrace import`: offer a pathset to later lookups of its command."""

import os
import sys
from argparse import ArgumentParser
from contextlib import nullcontext
from dataclasses import replace

from xtrace.cli.caller_environment import caller_environment
from xtrace.cli.options import KEYED_SETTINGS, add_setting_flags
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.command import context_for_lookup
from xtrace.export.pathsets.candidate_json import read_candidate
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset
from xtrace.model.roots import Roots


def add_arguments(parser: ArgumentParser) -> None:
    parser.usage = "%(prog)s [OPTIONS] FILE [-- CMD...]"
    parser.add_argument("file", metavar="FILE", help="from `xtrace export --format json` or --pathset; - for stdin")
    add_setting_flags(parser, (*KEYED_SETTINGS, "remote"))


def main(call: Call) -> int:
    if call.settings.cache_mode == "read-only":
        raise XtraceError("the cache is read-only, so nothing can be imported")
    pathset, action = _load(call)
    if call.command:
        context = call.context()
    elif action:
        context = _context_of(call, action)
    else:
        raise XtraceError(f"{call.options.file} names no command; add it: xtrace import FILE -- CMD...")
    caches.open_cache(call.settings).add_pathset(context_for_lookup(call, context), pathset)
    return 0


def _load(call: Call) -> tuple[Pathset, Action | None]:
    name = call.options.file
    if name == "-" and call.command:
        raise XtraceError("with a command, the pathset must be in a file and not on stdin")
    try:
        with nullcontext(sys.stdin.buffer) if name == "-" else open(call.path(name), "rb") as file:
            return read_candidate(file, Roots(call.configuration.roots), caller_environment())
    except OSError as error:
        raise XtraceError(f"cannot read {name!r}: {error.strerror}") from None
    except XtraceError as error:
        raise XtraceError(f"{name}: {error}") from None


def _context_of(call: Call, action: Action) -> Context:
    """The context that the action would have if this shell went to its folder and ran it."""
    cwd = os.path.realpath(action.cwd)
    if cwd != call.cwd and "PWD" in action.env:
        action.env["PWD"] = cwd
    return replace(replace(call, command=action.argv).context(), action=action, cwd=cwd, descriptors=())
