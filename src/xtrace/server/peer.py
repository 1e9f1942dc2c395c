"""Who is at the other end of a socket."""

import array
import os
import socket
import struct
from typing import NamedTuple

CREDENTIALS = struct.Struct("iII")
SO_PEERGROUPS = 59
GROUPS_OPTION_LIMIT = 1024


class Peer(NamedTuple):
    """The process, user and group at the other end of a socket."""

    pid: int
    user: int
    group: int

    @classmethod
    def of(cls, connection: socket.socket) -> "Peer":
        return cls(*CREDENTIALS.unpack(connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, CREDENTIALS.size)))


class PeerFilter:
    """The check that a client sees the same files as this process does, with the same rights."""

    def __init__(self) -> None:
        self._ids = (os.geteuid(), os.getegid())
        self._groups = array.array("I", os.getgroups()).tobytes()
        self._mounts = os.readlink("/proc/self/ns/mnt")

    def admits(self, connection: socket.socket) -> bool:
        try:
            peer = Peer.of(connection)
            return (
                (peer.user, peer.group) == self._ids
                and connection.getsockopt(socket.SOL_SOCKET, SO_PEERGROUPS, GROUPS_OPTION_LIMIT) == self._groups
                and os.readlink(f"/proc/{peer.pid}/ns/mnt") == self._mounts
            )
        except OSError:
            return False
