"""Turns a launcher's request into a reply, by way of the subcommand that it names."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator
from contextlib import ExitStack
from types import ModuleType

from xtrace.cli import caches
from xtrace.cli.arguments import HelpRequested, parse_arguments
from xtrace.cli.call import Call, Surroundings
from xtrace.cli.destination import Streams
from xtrace.cli.failure import FAILED, describe
from xtrace.cli.terminal import message_line
from xtrace.server.wire import AskPrivately, Finish, Launch, Reply, Request
from xtrace.settings.layers import load_settings


@contextlib.contextmanager
def answer(request: Request, private: bool) -> Iterator[Reply]:
    after_reply = ExitStack()
    try:
        reply = _decide(request, private, after_reply)
    except HelpRequested as text:
        reply = _print(str(text), 0)
    except Exception as error:
        # A command that failed keeps its own status.
        reply = Finish(None if request.returncode else FAILED, warnings=[describe(error)])
    if isinstance(reply, Finish) and reply.spool:
        after_reply.callback(reply.spool.close)
    if not isinstance(reply, AskPrivately) and (reply.warnings or caches.warnings):
        reply.warnings = list(dict.fromkeys(map(message_line, [*reply.warnings, *caches.take_warnings()])))
    try:
        yield reply
    finally:
        try:
            after_reply.close()
        except Exception as error:
            caches.warnings.append(describe(error))  # Too late for this reply; the next one carries it.


def _decide(request: Request, private: bool, after_reply: ExitStack) -> Reply:
    subcommand, options, command = parse_arguments(request.arguments)
    module, state = subcommand.load(), ""
    if request.state is None:
        surroundings, settings = Surroundings.find(request, options)
        if not private and (settings.no_server or not hasattr(module, "before")):
            return AskPrivately()
    else:
        surroundings, state = Surroundings.unpack(request.state)
        settings = load_settings(options.setting_flags, request.env, surroundings.files, request.cwd)
    call = Call(request, options, command, settings, surroundings, private, state, after_reply=after_reply)

    reply = _step(module, call)
    if isinstance(reply, Launch):
        reply = dataclasses.replace(reply, state=surroundings.pack(reply.state))
    if call.warnings and not isinstance(reply, AskPrivately):
        reply.warnings = [*call.warnings, *reply.warnings]
    return reply


def _step(module: ModuleType, call: Call) -> Reply:
    if not hasattr(module, "before"):
        with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), errors="surrogateescape")) as printed:
            returncode = module.main(call)
        printed.seek(0)
        return _print(printed.buffer.read(), returncode)
    reply: Reply = module.before(call) if call.request.state is None else module.after(call)
    return reply


def _print(text: str | bytes, returncode: int) -> Finish:
    streams = Streams()
    streams.write(1, text.encode() if isinstance(text, str) else text)
    return Finish(returncode, streams.spool)
