"""Answers the requests that arrive on one connection."""

import contextlib
import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

from xtrace.server import wire


class Service(NamedTuple):
    """What a server offers."""

    answer: Callable[[wire.Request, bool], AbstractContextManager[wire.Reply]]
    """Is told whether this process is private. The context ends once the reply is on its way."""
    close: Callable[[], None]
    """Is called before a process that has served exits."""


def serve_request(connection: socket.socket, service: Service, *, private: bool) -> bool:
    """False once the launcher has gone."""
    request = wire.receive(connection)
    if request is None:
        return False
    os.umask(request.umask)
    try:
        with service.answer(request, private) as reply, contextlib.suppress(ConnectionError):
            wire.send(connection, reply)
    finally:
        for file in (request.log, request.spool):
            if file:
                file.close()
    return True
