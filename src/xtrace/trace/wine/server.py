"""xtrace's own connection to a wineserver, to learn its version and to read its registry."""

import os
import re
import select
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from typing import Final

from xtrace.trace.wine.protocol import FIXED_SIZE, REPLY_HEADER, WORD, Protocol, Unaccountable, known_protocols

SOCKET_PATH: Final = re.compile(r"(/.*)/server-([0-9a-f]+)-([0-9a-f]+)/socket", re.DOTALL)
"""The numbers are the device and inode of the prefix."""
NAME_OF_FOLDER: Final = "wineserver"
"""The file in a prefix where Debian's Wine keeps the random name of the folder that holds the server's."""
HOW_TO_START: Final = "start one that stays with `wineserver -p && wine wineboot`"

_PATIENCE_S = 5
_CREDENTIALS = struct.Struct("iII")
_SENT_DESCRIPTOR = struct.Struct("<Ii")
_RELEASE = re.compile(rb"\0Wine (\d[\w.-]*)\0")
_NO_UNIX_PROCESS = -1


class Connection:
    """A connection to a wineserver of a known version. Raises OSError and Unaccountable."""

    def __init__(self, path: str, cleanup: ExitStack) -> None:
        self._cleanup, self._replies = cleanup, -1
        self._socket = cleanup.enter_context(socket.socket(socket.AF_UNIX))
        self._socket.settimeout(_PATIENCE_S)
        folder = self._owned(os.open(os.path.dirname(path), os.O_PATH))
        self._socket.connect(f"/proc/self/fd/{folder}/socket")  # An address has room for a short path only.
        credentials = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        pid, user, _ = _CREDENTIALS.unpack(credentials)
        if not pid or user != os.geteuid():
            raise Unaccountable("the wineserver is another user's, or runs in another pid namespace")
        greeting, descriptors, _, _ = socket.recv_fds(self._socket, WORD.size, 1, socket.MSG_CMSG_CLOEXEC)
        if not descriptors:
            raise Unaccountable("the wineserver closed the connection")
        self._requests = self._owned(descriptors[0])
        status = os.stat(program := f"/proc/{pid}/exe")
        release, version = _release_of(program, status.st_ino, status.st_ctime_ns), int.from_bytes(greeting, "little")
        if (release, version) not in known_protocols():
            raise Unaccountable(f"the wineserver's protocol is unknown: Wine {release}, version {version}")
        self.protocol = known_protocols()[release, version]

    def introduce(self) -> None:
        """Introduce ourselves to the server, which must come before any call.

        We give no pid, since it kills a process that hangs up on it.
        """
        self._replies, reply_end = map(self._owned, os.pipe())
        _, wait_end = map(self._owned, os.pipe())
        for descriptor in (reply_end, wait_end):
            socket.send_fds(self._socket, [_SENT_DESCRIPTOR.pack(0, descriptor)], [descriptor])
        identity = {"unix_pid": _NO_UNIX_PROCESS, "unix_tid": _NO_UNIX_PROCESS}
        self.call([self.protocol.encode("init_first_thread", b"", 0, reply_fd=reply_end, wait_fd=wait_end, **identity)])

    def call(self, requests: Sequence[bytes]) -> list[bytes]:
        """Send requests and return their replies. The replies to all but the last must fit in a pipe together."""
        unsent = memoryview(b"".join(requests))
        while unsent:
            unsent = unsent[os.write(self._requests, unsent) :]
        replies: list[bytes] = []
        received = b""
        while len(replies) < len(requests):
            size = FIXED_SIZE + (REPLY_HEADER.unpack_from(received)[1] if len(received) >= FIXED_SIZE else 0)
            if len(received) < size:
                received += self._receive()
            else:
                replies.append(received[:size])
                received = received[size:]
        return replies

    def _receive(self) -> bytes:
        waiting = select.poll()
        waiting.register(self._replies, select.POLLIN)
        waiting.register(self._requests, 0)  # It reports an error once the server has gone.
        if self._replies not in dict(waiting.poll(_PATIENCE_S * 1000)):
            raise Unaccountable("the wineserver does not answer")
        return os.read(self._replies, 1 << 16)

    def _owned(self, descriptor: int) -> int:
        self._cleanup.callback(os.close, descriptor)
        return descriptor


@contextmanager
def connect(path: str) -> Iterator[Connection]:
    """Connect to a wineserver. Raises Unaccountable, also in place of any OSError while the connection is in use."""
    try:
        with ExitStack() as cleanup:
            yield Connection(path, cleanup)
    except OSError as error:
        raise Unaccountable(f"the wineserver cannot be asked ({error.strerror or error}); {HOW_TO_START}") from None


def protocol_at(path: str) -> Protocol:
    with connect(path) as connection:
        return connection.protocol


def socket_of(prefix: str, temporary_folder: str) -> str:
    """Where the server of a prefix listens, in Wine's own layout or in Debian's. Raises Unaccountable."""
    folders = [f"/run/user/{os.getuid()}/wine", f"/tmp/.wine-{os.getuid()}"]
    with suppress(OSError), open(os.open(f"{prefix}/{NAME_OF_FOLDER}", os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        name = os.fsdecode(file.read(255) or b"")
        folders[1:1] = [f"{temporary_folder}/{name}", f"/tmp/{name}"]
    with suppress(OSError, ValueError):
        status = os.stat(prefix)
        for folder in folders:
            if os.path.exists(path := f"{folder}/server-{status.st_dev:x}-{status.st_ino:x}/socket"):
                return path
    raise Unaccountable(f"no wineserver is running; {HOW_TO_START}")


@lru_cache(maxsize=8)
def _release_of(program: str, *_identity: int) -> str:
    """What `wineserver --version` would print."""
    with open(program, "rb") as file:
        found = _RELEASE.search(file.read(16 << 20))
    return found[1].decode() if found else "of no known release"
