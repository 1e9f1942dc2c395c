"""One process of the resident server. It answers one request at a time."""

import resource
import select
import socket
import struct

from xtrace.server.connection import Service, serve_request
from xtrace.server.peer import PeerFilter

# Python seldom gives memory back, so a worker that has grown on a huge trace is replaced.
MEMORY_LIMIT_KIB = 300 << 10
# A launcher that stops halfway through a message must not hold a worker for ever.
RECEIVE_TIMEOUT = struct.pack("ll", 10, 0)


class Worker:
    """Accepts connections on the server's socket, and answers the request on each."""

    def __init__(self, listener: socket.socket, shutdown_pipe: int, idle_s: float) -> None:
        """It ends after `idle_s` without a request, or once `shutdown_pipe` is closed and no launcher waits."""
        self._listener = listener
        self._shutdown_pipe = shutdown_pipe
        self._idle_s = idle_s
        self._peers = PeerFilter()
        self.poller = select.epoll()
        self.poller.register(listener, select.EPOLLIN | select.EPOLLEXCLUSIVE)
        self.poller.register(shutdown_pipe, select.EPOLLIN)

    def run(self, service: Service) -> bool:
        """Serve requests until it is time to end. Returns True if that was for lack of work."""
        try:
            while resource.getrusage(resource.RUSAGE_SELF).ru_maxrss < MEMORY_LIMIT_KIB:
                if not (ready := self.poller.poll(self._idle_s, 2)):
                    return True
                if not self._serve_one(service) and self._shutdown_pipe in dict(ready):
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
            if self._peers.admits(connection):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, RECEIVE_TIMEOUT)
                serve_request(connection, service, private=False)
        return True
