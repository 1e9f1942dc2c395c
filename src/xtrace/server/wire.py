"""The messages between the launcher and Python. The other half is csrc/launcher/wire.c.

A message is a 32-bit length and then NUL-terminated fields, each starting with a one-letter tag. Files travel beside
it as descriptors. The launcher sends two requests for a command, one before and one after it, each on a connection of
its own, so that a server holds nothing while the command runs.
"""

import os
import socket
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, TypeAlias

from xtrace.model.action import Descriptor
from xtrace.model.errors import XtraceError

LENGTH = struct.Struct("<I")
MESSAGE_LIMIT = 64 << 20
ACCEPTED = b"\x06"


@dataclass
class Request:
    arguments: list[str]
    """The launcher's, without its name."""
    env: dict[str, str]
    cwd: str
    """Real. Empty if the folder has been removed."""
    umask: int
    pid: int
    descriptors: tuple[Descriptor, ...]
    nested: bool
    """The launcher is itself being traced by another xtrace."""
    state: str | None = None
    """After the command: what `Launch.state` was. None before it."""
    log: BinaryIO | None = None
    spool: BinaryIO | None = None
    returncode: int = 0
    interrupted: bool = False


@dataclass
class Launch:
    """Run the command, then ask again."""

    state: str
    backend: str = "auto"
    """auto, ptrace or preload; or "none" when `argv` starts a tracer of its own, which writes to `log_descriptor`."""
    capture: bool = False
    argv: Sequence[str] = ()
    """Instead of what follows the first `--`."""
    log_descriptor: int | None = None
    reports: Sequence[str] = ()
    """Files that Python will write, so that an enclosing trace can be told."""
    warnings: Sequence[str] = ()


@dataclass
class Finish:
    """Print the warnings to stderr, one to a line, play the spool and exit."""

    returncode: int | None = None
    """None ends as the command did, by its signal if it died of one."""
    spool: BinaryIO | None = None
    warnings: Sequence[str] = field(default_factory=tuple)


class AskPrivately:
    """Ask again, of a Python process that serves this launcher alone and shares its stderr and process group."""


Reply: TypeAlias = Launch | Finish | AskPrivately


def receive(connection: socket.socket) -> Request | None:
    """Read a request. None if the launcher has gone, or gave up waiting and will ask elsewhere."""
    try:
        data, numbers, _, _ = socket.recv_fds(connection, 1 << 16, 2, socket.MSG_CMSG_CLOEXEC)
    except ConnectionError:
        return None
    files: list[BinaryIO] = [open(number, "rb") for number in numbers]  # noqa: SIM115
    if len(data) < LENGTH.size:
        return None
    (length,) = LENGTH.unpack_from(data)
    if length > MESSAGE_LIMIT:
        raise XtraceError(f"a request of {length} bytes is over the limit of {MESSAGE_LIMIT}")
    body = bytearray(data[LENGTH.size :])
    try:
        while len(body) < length:
            if not (more := connection.recv(length - len(body))):
                return None
            body += more
        connection.sendall(ACCEPTED, socket.MSG_NOSIGNAL)
    except ConnectionError:
        return None
    return parse_request(bytes(body), files)


def parse_request(body: bytes, files: Sequence[BinaryIO] = ()) -> Request:
    arguments: list[str] = []
    env: dict[str, str] = {}
    descriptors: list[str] = []
    single: dict[str, str] = {}
    for item in os.fsdecode(body).split("\0")[:-1]:
        tag = item[:1]
        if tag == "e":
            name, _, value = item[1:].partition("=")
            env.setdefault(name, value)
        elif tag == "a":
            arguments.append(item[1:])
        elif tag == "d":
            descriptors.append(item[1:])
        else:
            single[tag] = item[1:]
    try:
        return Request(
            arguments,
            env,
            single["c"],
            int(single["u"]),
            int(single["p"]),
            tuple(map(Descriptor.parse, descriptors)),
            nested="n" in single,
            state=single.get("s"),
            log=files[0] if files else None,
            spool=files[1] if len(files) > 1 else None,
            returncode=int(single.get("r", 0)),
            interrupted="i" in single,
        )
    except (KeyError, ValueError) as error:
        raise XtraceError(f"a malformed request from the launcher: {error!r}") from None


def send(connection: socket.socket, reply: Reply) -> None:
    numbers: list[int] = []
    fields: Mapping[str, Sequence[object]]
    if isinstance(reply, Launch):
        fields = {
            "L": [reply.backend],
            "s": [reply.state],
            "c": [""] if reply.capture else [],
            "a": reply.argv,
            "l": [] if reply.log_descriptor is None else [reply.log_descriptor],
            "o": reply.reports,
            "w": reply.warnings,
        }
    elif isinstance(reply, Finish):
        fields = {"F": ["" if reply.returncode is None else reply.returncode], "w": reply.warnings}
        if reply.spool:
            reply.spool.flush()
            numbers.append(reply.spool.fileno())
    else:
        fields = {"P": [""]}
    body = os.fsencode("".join(f"{tag}{value}\0" for tag, values in fields.items() for value in values))
    message = LENGTH.pack(len(body)) + body
    sent = socket.send_fds(connection, [message], numbers) if numbers else 0
    if sent < len(message):
        connection.sendall(message[sent:], socket.MSG_NOSIGNAL)
