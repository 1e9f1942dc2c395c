"""A process that serves one launcher, in place of the resident server."""

import signal
import socket

from xtrace.server.connection import Service, serve_request

# The process group is the command's, and so are these signals. We end when the launcher does.
COMMAND_SIGNALS = (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)


def serve_privately(connection: socket.socket, service: Service) -> None:
    try:
        while _wait_for_request(connection) and serve_request(connection, service, private=True):
            pass
    finally:
        connection.close()
        service.close()


def _wait_for_request(connection: socket.socket) -> bool:
    handlers = {number: signal.signal(number, signal.SIG_IGN) for number in COMMAND_SIGNALS}
    try:
        return bool(connection.recv(1, socket.MSG_PEEK))
    except ConnectionError:
        return False
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
