"""Where Python starts: as a server for the launcher, or for a command line with no `--` in it."""

import contextlib
import gc
import importlib
import io
import os
import signal
import socket
import sys

from xtrace.cli import caches
from xtrace.cli.answer import answer
from xtrace.cli.arguments import HelpRequested, parse_arguments, parser_for
from xtrace.cli.call import Call, Surroundings
from xtrace.cli.failure import FAILED, describe
from xtrace.cli.subcommands import SUBCOMMANDS
from xtrace.cli.terminal import message_line, warning_line
from xtrace.record.rules import builtin_rules
from xtrace.server.connection import Service
from xtrace.server.wire import Request
from xtrace.settings.table import Settings

LAUNCHER_DESCRIPTOR = 3
# A trace makes many objects and few cycles, so collecting as often as Python does would only slow the recorder.
GC_THRESHOLD = 100_000
SERVICE = Service(answer, caches.close_all)


def main() -> int:
    gc.set_threshold(GC_THRESHOLD)
    try:
        if sys.argv[1:] == ["--serve"]:
            return _serve()
        if sys.argv[1:] == ["--serve-privately"]:
            return _serve_privately()
        return _run_here(sys.argv[1:])
    except BrokenPipeError:
        return _die_of(signal.SIGPIPE)
    except KeyboardInterrupt:
        return _die_of(signal.SIGINT)
    except Exception as error:
        _complain(message_line(describe(error)))
        return FAILED


def _launcher_socket() -> socket.socket:
    os.set_inheritable(LAUNCHER_DESCRIPTOR, False)
    return socket.socket(fileno=LAUNCHER_DESCRIPTOR)


def _serve() -> int:
    from xtrace.server.lease import Lease
    from xtrace.server.pool import Pool

    _warm_up()
    Pool(_launcher_socket(), Lease(os.environ["_XTRACE_SOCKET"]), SERVICE).run()
    return 0


def _warm_up() -> None:
    """Do once what each worker would otherwise do at its first request."""
    importlib.import_module("xtrace.lookup.cache")
    parser_for(SUBCOMMANDS["run"])
    builtin_rules()


def _serve_privately() -> int:
    from xtrace.server.private import serve_privately

    serve_privately(_launcher_socket(), SERVICE)
    return 0


def _run_here(words: list[str]) -> int:
    _prepare_stdout()
    try:
        return _call_main(words)
    except HelpRequested as text:
        print(text, end="")
        return 0
    finally:
        caches.close_all()
        for warning in caches.take_warnings():
            _complain(warning_line(warning))
        _flush_stdout()


def _call_main(words: list[str]) -> int:
    subcommand, options, command = parse_arguments(words)
    request = _own_request(words)
    if subcommand.reads_settings:
        surroundings, settings = Surroundings.find(request, options)
    else:
        surroundings, settings = Surroundings((), {}), Settings()
    call = Call(request, options, command, settings, surroundings, private=True, warnings=caches.warnings)
    with call.after_reply:
        returncode: int = subcommand.load().main(call)
    return returncode


def _own_request(words: list[str]) -> Request:
    os.umask(umask := os.umask(0o077))
    cwd = ""
    with contextlib.suppress(FileNotFoundError):
        cwd = os.getcwd()
    return Request(words, dict(os.environ), cwd, umask, os.getpid(), (), nested=False)


def _prepare_stdout() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="surrogateescape")
    else:
        sys.stdout = open(os.devnull, "w")  # noqa: SIM115


def _flush_stdout() -> None:
    try:
        sys.stdout.flush()
    except OSError:
        # Or Python would try again as it exits, and print a traceback.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise


def _complain(line: str) -> None:
    with contextlib.suppress(OSError):
        os.write(2, os.fsencode(line + "\n"))


def _die_of(number: signal.Signals) -> int:
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    return 128 + number
