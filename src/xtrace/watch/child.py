"""Running the launcher as a child, and ending the watch on a signal without leaving that child behind."""

import os
import signal
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NoReturn

from xtrace.model.printable import printable

_ENDING_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM)
_IGNORED_BY_PYTHON = (signal.SIGPIPE, signal.SIGXFSZ)
_SI_KERNEL = 0x80
_CANNOT_START = 125


class Signalled(BaseException):
    """A signal has asked the watch to end, and no run is under way any more."""

    def __init__(self, number: int) -> None:
        self.number = signal.Signals(number)


@contextmanager
def raising_on_signals() -> Iterator[None]:
    def stop(number: int, _: object) -> NoReturn:
        raise Signalled(number)

    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it were ignored, there would be no status to wait for.
    handlers = {number: signal.signal(number, stop) for number in _heeded_signals()}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def run_child(argv: Sequence[str], env: Mapping[str, str]) -> int:
    """Run a child to its end.

    Returns its status as `subprocess` does. After a signal it waits for the child, and then raises Signalled.
    """
    awaited = {signal.SIGCHLD, *_heeded_signals()}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    try:
        child, received = _spawn(argv, env, mask), 0
        while not (ended := os.waitpid(child, os.WNOHANG))[0]:
            if (info := signal.sigwaitinfo(awaited)).si_signo != signal.SIGCHLD:
                received = info.si_signo
                # A terminal sends its keys' signals to the whole group, but a hangup only to the session's leader.
                if info.si_code != _SI_KERNEL or received == signal.SIGHUP:
                    os.kill(child, received)
        if received:
            raise Signalled(received)
        return os.waitstatus_to_exitcode(ended[1])
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _spawn(argv: Sequence[str], env: Mapping[str, str], mask: Iterable[int]) -> int:
    """Fork and exec. posix_spawn would leave the C library's own two signals ignored in the command."""
    if child := os.fork():
        return child
    try:
        for number in (*_IGNORED_BY_PYTHON, *_heeded_signals()):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        os.execve(argv[0], list(argv), env)
    except OSError as error:
        os.write(2, os.fsencode(f"xtrace: cannot start {printable(argv[0])}: {error.strerror}\n"))
    finally:
        os._exit(_CANNOT_START)


def _heeded_signals() -> list[signal.Signals]:
    """The signals that end the watch and are not ignored, as SIGHUP is under `nohup`."""
    return [number for number in _ENDING_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
