"""A process that serves one launcher, in place of the resident server."""

import contextlib
import os
import signal
import socket
import threading

from xtrace.server.connection import Service, serve_request

# The process group is the command's, and so are these signals. We end when the launcher does.
COMMAND_SIGNALS = (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


def serve_privately(connection: socket.socket, service: Service) -> None:
    """Serve one launcher, in place of the resident server."""
    parent_pipe = _fork_waiting_parent(connection)
    try:
        while _wait_for_request(connection) and serve_request(connection, service, private=True):
            pass
    finally:
        connection.close()
        if _has_background_work():
            _detach(parent_pipe)
        service.close()


def _fork_waiting_parent(connection: socket.socket) -> int:
    """Leave a parent for the launcher to wait for. It ends when we do, or when we write to the returned descriptor."""
    waiting, held = os.pipe()
    if child := os.fork():
        for number in COMMAND_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
        connection.close()
        os.close(held)
        if not os.read(waiting, 1):
            os.waitpid(child, 0)
        os._exit(0)
    os.close(waiting)
    return held


def _has_background_work() -> bool:
    """Is a thread still at work, as on uploads, which the user should not wait for?"""
    return any(not thread.daemon and thread is not threading.main_thread() for thread in threading.enumerate())


def _detach(parent_pipe: int) -> None:
    os.setsid()
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # Or whoever reads the user's stderr would wait for us.
    with contextlib.suppress(BrokenPipeError):
        os.write(parent_pipe, b".")


def _wait_for_request(connection: socket.socket) -> bool:
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in COMMAND_SIGNALS}
    try:
        return bool(connection.recv(1, socket.MSG_PEEK))
    except ConnectionError:
        return False
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
