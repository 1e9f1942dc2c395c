"""Answers the requests that arrive on one connection."""

import contextlib
import os
import select
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

from xtrace.server import wire


class Service(NamedTuple):
    """The functions that a server calls to do its work."""

    answer: Callable[[wire.Request, bool], AbstractContextManager[wire.Reply]]
    """Its second argument says whether this process is private. The context ends once the reply is sent."""
    close: Callable[[], None]
    """Is called before a process that has served exits."""


def serve_request(connection: socket.socket, service: Service, *, private: bool) -> bool:
    """Answer one request. Returns False once the launcher has gone."""
    request = wire.receive(connection)
    if request is None:
        return False
    os.umask(request.umask)
    request.is_waiting = partial(_is_open, connection)
    if request.idle_core is not None:
        _move_to(request.idle_core)
    try:
        with service.answer(request, private) as reply, contextlib.suppress(ConnectionError):
            wire.send(connection, reply)
    finally:
        for file in (request.log, request.spool):
            if file:
                file.close()
    return True


def _move_to(core: int) -> None:
    """Move this process to an idle core.

    When all cores are busy, the kernel may wake us beside a compiler, and leave us there for several ticks.
    """
    with contextlib.suppress(OSError):
        if core in (allowed := os.sched_getaffinity(0)):
            os.sched_setaffinity(0, [core])
            os.sched_setaffinity(0, allowed)


def _is_open(connection: socket.socket) -> bool:
    poller = select.poll()
    poller.register(connection, select.POLLHUP)
    return not poller.poll(0)
