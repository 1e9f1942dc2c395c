"""`xtrace fingerprint`: the keys for an executor's own cache. It runs nothing."""

import json
import os
import re
from argparse import ArgumentParser
from dataclasses import replace

from xtrace.cli.options import KEYED_SETTINGS, add_setting_flags
from xtrace.driver.call import Call
from xtrace.driver.command import context_for_lookup
from xtrace.driver.output.destination import printing
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset, read_pathset
from xtrace.server.wire import AskPrivately, Finish

DESCRIPTOR_NAME = re.compile(r"-|/dev/stdin|/(?:dev|proc/self)/fd/(\d+)")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--pathset", metavar="FILE", help="also give the strong fingerprint of this pathset")
    add_setting_flags(parser, (*KEYED_SETTINGS, "no-server"))


def command_start(call: Call) -> Finish | AskPrivately:
    """Compute the fingerprints. This runs in the server, whose memo spares hashing the compiler at each call."""
    from xtrace.lookup.fingerprints import strong_fingerprint, weak_fingerprint

    name = call.options.pathset
    if name is not None and not call.private and not os.path.isfile(_locate(call, name)):
        return AskPrivately()  # Reading a pipe may block.
    # Our own descriptors are not those that the executor will give the command.
    context = context_for_lookup(call, replace(call.context(), descriptors=()))
    weak = weak_fingerprint(context)
    fields = {"format": "xtrace-fingerprint", "version": 1, "weak": weak}
    if name is not None:
        fields["strong"] = strong_fingerprint(weak, _load(call, name), context)
    return printing(json.dumps(fields).encode() + b"\n", 0)


def _locate(call: Call, name: str) -> str:
    """The path by which we can open the user's file. A name for a descriptor means the launcher's."""
    if match := DESCRIPTOR_NAME.fullmatch(name):
        return f"/proc/{call.request.pid}/fd/{match[1] or 0}"
    return call.path(name)


def _load(call: Call, name: str) -> Pathset:
    try:
        with open(_locate(call, name), "rb") as file:
            return read_pathset(file)
    except OSError as error:
        raise XtraceError(f"cannot read --pathset {name!r}: {error.strerror}") from None
    except XtraceError as error:
        raise XtraceError(f"{name}: {error}") from None
