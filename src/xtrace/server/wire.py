"""The messages between the launcher and Python. csrc/client/wire.def names and explains their kinds and fields.

A message is a 32-bit length and then fields, each a one-byte tag, a text and a NUL. Files travel beside it as
descriptors. Each request has a connection of its own, so that a server holds nothing while a command runs.
"""

import os
import re
import socket
import struct
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import BinaryIO, TypeAlias

from xtrace._native.wire_table import Field, ReplyKind
from xtrace._native.wire_table import RequestKind as RequestKind
from xtrace.build.request import StepAnswer, StepRequest, StepRun
from xtrace.model.action import Descriptor
from xtrace.model.errors import XtraceError
from xtrace.model.host import Host

LENGTH = struct.Struct("<I")
MESSAGE_LIMIT = 64 << 20
ACCEPTED = b"\x06"
_FIELDS_OF_ONE_TAG = re.compile(r"([^\0])([^\0]*+(?:\0\1[^\0]*+)*+)\0")


@dataclass
class Request:
    """What a launcher, or a helper of its build, asks of Python."""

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
    in_build: bool = False
    """That other xtrace is `xtrace build`, for which the command is a step."""
    step: StepRequest | None = None
    """In a STEP_START or STEP_END. The fields above then describe the build's launcher."""
    state: str | None = None
    """What `Launch.state` was. None in a COMMAND_START."""
    log: BinaryIO | None = None
    spool: BinaryIO | None = None
    returncode: int = 0
    interrupted: bool = False
    is_waiting: Callable[[], bool] = lambda: True
    """Whether the client is still there. The user may have stopped it."""
    idle_core: int | None = None
    """A core that has nothing to do while the client waits."""
    kind: RequestKind = RequestKind.COMMAND_START
    host: Host = field(default_factory=Host.current)
    real_workspace: str = ""
    """Under --fixed-root, where the workspace lies outside the launcher's namespace."""
    summary_descriptor: int | None = None
    """The launcher's number for `Launch.summaries`."""


@dataclass
class Launch:
    """Run the command, then ask again."""

    state: str
    backend: str = "auto"
    """auto, ptrace or preload; or "none", as when `argv` starts a tracer of its own that writes to `log_descriptor`."""
    capture: bool = False
    """The result may be stored, so copy what the command prints to a spool."""
    argv: Sequence[str] = ()
    """Instead of what follows the first `--`."""
    log_descriptor: int | None = None
    reports: Sequence[str] = ()
    """Files that Python will write, so that an enclosing trace can be told."""
    warnings: Sequence[str] = ()
    steps: bool = False
    """Ask about each program that the command starts."""
    summaries: BinaryIO | None = None
    """A file for the launcher to keep open while the build runs."""


@dataclass
class Finish:
    """Print the warnings to stderr, one to a line, play the spool and exit."""

    returncode: int | None = None
    """None ends as the command did, by its signal if it died of one."""
    spool: BinaryIO | None = None
    warnings: Sequence[str] = ()


@dataclass
class FixRoot:
    """Show the workspace at `folder`, and start again there with these arguments and variables."""

    workspace: str
    folder: str
    cwd: str
    arguments: Sequence[str]
    env: Mapping[str, str]


class AskPrivately:
    """Ask again, of a Python process that serves this launcher alone and shares its stderr and process group."""


Reply: TypeAlias = Launch | Finish | FixRoot | AskPrivately | StepAnswer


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
    fields: defaultdict[str, list[str]] = defaultdict(list)
    for tag, texts in _FIELDS_OF_ONE_TAG.findall(os.fsdecode(body[: body.rfind(0) + 1])):
        fields[tag] += texts.split(f"\0{tag}")
    try:
        kind = RequestKind(fields[Field.KIND][0])
        return Request(
            fields[Field.ARGUMENT],
            _environment(fields[Field.VARIABLE]),
            fields[Field.CWD][0],
            int(fields[Field.UMASK][0]),
            int(fields[Field.PID][0]),
            tuple(map(Descriptor.parse, fields[Field.DESCRIPTOR])),
            nested=bool(fields[Field.NESTED]),
            in_build=bool(fields[Field.IN_BUILD]),
            step=_step_request(fields) if kind in (RequestKind.STEP_START, RequestKind.STEP_END) else None,
            state=None if kind is RequestKind.COMMAND_START else fields[Field.STATE][0],
            log=files[0] if files else None,
            spool=files[1] if len(files) > 1 else None,
            returncode=int(fields[Field.RETURNCODE][0]) if kind is RequestKind.COMMAND_END else 0,
            interrupted=bool(fields[Field.INTERRUPTED]),
            idle_core=int(fields[Field.IDLE_CORE][0]) if fields[Field.IDLE_CORE] else None,
            kind=kind,
            host=Host.parse(*fields[Field.HOST]),
            real_workspace="".join(fields[Field.REAL_WORKSPACE]),
            summary_descriptor=next(map(int, fields[Field.SUMMARY_DESCRIPTOR]), None),
        )
    except (IndexError, TypeError, ValueError) as error:
        raise XtraceError(f"a malformed request from the launcher: {error!r}") from None


def _environment(variables: list[str]) -> dict[str, str]:
    return _parse_environment("\0".join(variables)).copy() if variables else {}


@lru_cache(maxsize=16)
def _parse_environment(variables: str) -> dict[str, str]:
    """Each request of a build repeats the build's environment, and most steps have that of the step before."""
    env: dict[str, str] = {}
    for variable in variables.split("\0"):
        name, _, value = variable.partition("=")
        env.setdefault(name, value)
    return env


def _step_request(fields: Mapping[str, list[str]]) -> StepRequest:
    measured = Field.STEP_NUMBER, Field.STEP_INNER_COUNT, Field.STEP_OWN_NS
    return StepRequest(
        id=int(fields[Field.STEP_ID][0]),
        parent=int(fields[Field.STEP_PARENT][0]),
        started_ns=int(fields[Field.STEP_STARTED_NS][0]),
        program=fields[Field.STEP_PROGRAM][0],
        executable=fields[Field.STEP_EXECUTABLE][0],
        argv=fields[Field.STEP_ARGUMENT],
        env=_environment(fields[Field.STEP_VARIABLE]),
        cwd=fields[Field.STEP_CWD][0],
        umask=int(fields[Field.STEP_UMASK][0]),
        descriptors=tuple(map(Descriptor.parse, fields[Field.STEP_DESCRIPTOR])),
        host=Host.parse(*fields[Field.STEP_HOST]),
        miss_state=next(iter(fields[Field.MISS_STATE]), None),
        run=StepRun(*(int(fields[tag][0]) for tag in measured)) if fields[Field.STEP_NUMBER] else None,
    )


def encode_fields(fields: Mapping[Field, Sequence[object]]) -> bytes:
    """A message without its length. A field is there once for each of its values."""
    return os.fsencode("".join(f"{tag}{value}\0" for tag, values in fields.items() for value in values))


def send(connection: socket.socket, reply: Reply) -> None:
    fields, spool = _describe(reply)
    body = encode_fields(fields)
    message, sent = LENGTH.pack(len(body)) + body, 0
    if spool:
        spool.flush()
        sent = socket.send_fds(connection, [message], [spool.fileno()])
    if sent < len(message):
        connection.sendall(message[sent:], socket.MSG_NOSIGNAL)


def _describe(reply: Reply) -> tuple[Mapping[Field, Sequence[object]], BinaryIO | None]:
    if isinstance(reply, Launch):
        return {
            Field.KIND: [ReplyKind.LAUNCH],
            Field.BACKEND: [reply.backend],
            Field.STATE: [reply.state],
            Field.CAPTURE: _flag(reply.capture),
            Field.FOLLOW_STEPS: _flag(reply.steps),
            Field.LAUNCH_ARGUMENT: reply.argv,
            Field.LOG_DESCRIPTOR: _optional(reply.log_descriptor),
            Field.REPORT: reply.reports,
            Field.WARNING: reply.warnings,
        }, reply.summaries
    if isinstance(reply, Finish):
        return {
            Field.KIND: [ReplyKind.FINISH],
            Field.EXIT_WITH: _optional(reply.returncode),
            Field.WARNING: reply.warnings,
        }, reply.spool
    if isinstance(reply, FixRoot):
        return {
            Field.KIND: [ReplyKind.FIX_ROOT],
            Field.REAL_WORKSPACE: [reply.workspace],
            Field.FIXED_ROOT: [reply.folder],
            Field.CWD: [reply.cwd],
            Field.ARGUMENT: reply.arguments,
            Field.VARIABLE: [f"{name}={value}" for name, value in reply.env.items()],
        }, None
    if isinstance(reply, StepAnswer):
        return {
            Field.KIND: [ReplyKind.STEP],
            Field.VERDICT: [reply.verdict],
            Field.EXIT_WITH: [reply.returncode],
            Field.MISS_STATE: [reply.miss_state],
            Field.STEP_RECORD: _optional(reply.record or None),
            Field.REPLACES_EVENTS: _flag(reply.stands_for_events),
            Field.KEPT_FOLDER: reply.kept_folders,
        }, reply.spool
    return {Field.KIND: [ReplyKind.ASK_PRIVATELY]}, None


def _flag(is_set: bool) -> list[str]:
    return [""] if is_set else []


def _optional(value: object) -> list[object]:
    return [] if value is None else [value]
