"""One process of the resident server. It answers one request at a time."""

import resource
import select
import socket
import struct

from xtrace.server.connection import Service, serve_request
from xtrace.server.peer import Gate

# Python seldom gives memory back, so a worker that a huge trace has swollen makes way for a fresh one.
RETIRE_AT_KIB = 300 << 10
# A launcher that stops halfway through a message must not hold a worker for ever.
STALL = struct.pack("ll", 10, 0)


class Worker:
    def __init__(self, listener: socket.socket, lifeline: int, idle_s: float) -> None:
        """It ends after `idle_s` without a request, or when `lifeline` closes and no launcher is left waiting."""
        self._listener = listener
        self._lifeline = lifeline
        self._idle_s = idle_s
        self._gate = Gate()
        self.poller = select.epoll()
        self.poller.register(listener, select.EPOLLIN | select.EPOLLEXCLUSIVE)
        self.poller.register(lifeline, select.EPOLLIN)

    def run(self, service: Service) -> bool:
        """True if it ended for lack of work."""
        try:
            while resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < RETIRE_AT_KIB:
                if not (ready := self.poller.poll(self._idle_s, 2)):
                    return True
                if not self._serve_one(service) and self._lifeline in dict(ready):
                    break
            return False
        finally:
            self.poller.close()
            self._listener.close()
            service.close()

    def _serve_one(self, service: Service) -> bool:
        try:
            connection, _ = self._listener.accept()
        except BlockingIOError:
            return False
        with connection:
            if self._gate.admits(connection):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, STALL)
                serve_request(connection, service, private=False)
        return True
