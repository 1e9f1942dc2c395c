"""Socket addresses as people write them."""

import os
import socket
import struct

FAMILIES = {
    socket.AF_UNIX.value: "unix",
    socket.AF_INET.value: "inet",
    socket.AF_INET6.value: "inet6",
    socket.AF_NETLINK.value: "netlink",
    socket.AF_PACKET.value: "packet",
}
PORT = struct.Struct("!2xH")


def format_address(family: int, logged: str) -> str:
    """`logged` is a path, the hex digits of a sockaddr, or empty."""
    if logged.startswith("/"):
        return logged
    raw = bytes.fromhex(logged)
    if family == socket.AF_INET and len(raw) >= 8:
        return f"{socket.inet_ntop(family, raw[4:8])}:{PORT.unpack_from(raw)[0]}"
    if family == socket.AF_INET6 and len(raw) >= 24:
        return f"[{socket.inet_ntop(family, raw[8:24])}]:{PORT.unpack_from(raw)[0]}"
    if family == socket.AF_UNIX and len(raw) > 3:
        return "@" + os.fsdecode(raw[3:].rstrip(b"\0").replace(b"\0", b"@"))
    return FAMILIES.get(family, f"family {family}" if family else "any")
