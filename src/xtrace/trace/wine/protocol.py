"""The wineserver's protocol: each request and reply is 64 bytes of fields, which data of any size may follow."""

import struct
import tomllib
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import Final, NamedTuple

from xtrace.trace.events import Operand

FIXED_SIZE: Final = 64
REQUEST_HEADER: Final = struct.Struct("<III")
"""The request's number, the size of its data, and the most data that the reply may have."""
REPLY_HEADER: Final = struct.Struct("<II")
"""The status, and the size of the data."""
WORD: Final = struct.Struct("<I")
_OBJECT_ATTRIBUTES = struct.Struct("<IIII")


class Status:
    """NTSTATUS codes."""

    NAME_EXISTS: Final = 0x40000000
    FIRST_ERROR: Final = 0x80000000
    INVALID_HANDLE: Final = 0xC0000008
    ACCESS_DENIED: Final = 0xC0000022
    NAME_INVALID: Final = 0xC0000033
    NAME_NOT_FOUND: Final = 0xC0000034
    NAME_COLLISION: Final = 0xC0000035
    PATH_NOT_FOUND: Final = 0xC000003A
    NO_SUCH_FILE: Final = 0xC000000F
    INVALID_PARAMETER: Final = 0xC000000D
    FILE_IS_A_DIRECTORY: Final = 0xC00000BA
    DIRECTORY_NOT_EMPTY: Final = 0xC0000101
    NOT_A_DIRECTORY: Final = 0xC0000103
    CANNOT_DELETE: Final = 0xC0000121


class Unaccountable(Exception):
    """Why what a wineserver did for the command cannot be known."""


@dataclass(frozen=True)
class Protocol:
    """One row of protocols.toml."""

    names: list[str]
    """Of the requests, by number."""
    request_offsets: dict[str, dict[str, int]]
    reply_offsets: dict[str, dict[str, int]]

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    def encode(self, name: str, data: bytes = b"", reply_limit: int = 0, **fields: int) -> bytes:
        fixed = bytearray(FIXED_SIZE)
        REQUEST_HEADER.pack_into(fixed, 0, self._numbers[name], len(data), reply_limit)
        for field, value in fields.items():
            WORD.pack_into(fixed, self.request_offsets[name][field], value & 0xFFFFFFFF)
        return bytes(fixed) + data

    def reply_field(self, name: str, reply: bytes, field: str, size: int = WORD.size) -> int:
        offset = self.reply_offsets[name][field]
        return int.from_bytes(reply[offset : offset + size], "little")


class ObjectName(NamedTuple):
    """The name in a request that creates an object, a key or a file."""

    parent: int
    """The handle that the name is relative to, or 0."""
    attributes: int
    name: str
    rest: bytes
    """The data that follows it."""


class Exchange(NamedTuple):
    """A request of one process, with the fixed part of its reply."""

    protocol: Protocol
    process: int
    name: str
    request: bytes
    reply: bytes
    places: list[Operand]
    """The file whose path ends the request: as it was before, and if it was absent, as it was afterwards."""

    @property
    def status(self) -> int:
        return int.from_bytes(self.reply[: WORD.size], "little")

    @property
    def succeeded(self) -> bool:
        return self.status < Status.FIRST_ERROR

    @property
    def data(self) -> bytes:
        return self.request[FIXED_SIZE:]

    def field(self, *names: str) -> int:
        """The value of a field in the request. Some fields have had several names."""
        offsets = self.protocol.request_offsets[self.name]
        offset = offsets[next((name for name in names if name in offsets), names[0])]
        return int.from_bytes(self.request[offset : offset + WORD.size], "little")

    def result(self, name: str) -> int:
        return self.protocol.reply_field(self.name, self.reply, name)

    def object_name(self) -> ObjectName:
        data = self.data
        if not data:
            return ObjectName(0, 0, "", b"")
        parent, attributes, security_size, name_size = _OBJECT_ATTRIBUTES.unpack_from(data)
        start = _OBJECT_ATTRIBUTES.size + security_size
        end = start + name_size
        return ObjectName(parent, attributes, decode_name(data[start:end]), data[end + -end % 4 :])


def decode_name(data: bytes) -> str:
    return data.decode("utf-16-le", "surrogatepass")


def encode_name(name: str) -> bytes:
    return name.encode("utf-16-le", "surrogatepass")


@cache
def known_protocols() -> dict[tuple[str, int], Protocol]:
    """The known protocols, by release and version.

    The version alone is not enough, since Debian 13 counts it from 1 again.
    """
    rows = tomllib.loads(Path(__file__).with_name("protocols.toml").read_text())["protocol"]
    return {
        (row["release"], row["version"]): Protocol(row["requests"].split(), row["request"], row["reply"])
        for row in rows
    }
