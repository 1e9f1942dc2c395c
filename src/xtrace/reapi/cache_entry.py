"""An entry of ours in an action cache.

Servers demand a valid ActionResult, so it names its content as output files. Its key is the digest of an Action that
is never run, but that a server may demand to exist.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from xtrace.reapi.digest import CasDigest
from xtrace.reapi.protobuf import bytes_field, digest_field, fields

VALUE_PATH = "xtrace-value"

_OUTPUT_FILES, _EXECUTION_METADATA = 2, 9
_AUXILIARY_METADATA = 11
_TYPE_URL, _PAYLOAD, _WRAPPED = 1, 2, 1
_BYTES_TYPE = b"type.googleapis.com/google.protobuf.BytesValue"
_PATH, _DIGEST, _CONTENTS = 1, 2, 5
_INLINE_SIZE_LIMIT = 128 << 10
_HASH = re.compile(b"[0-9a-f]{64}")
_ARGUMENTS = 1
_COMMAND_DIGEST, _INPUT_ROOT_DIGEST, _SALT = 1, 2, 9

COMMAND = bytes_field(_ARGUMENTS, b"xtrace-cache-entry")
_UNSALTED = digest_field(_COMMAND_DIGEST, CasDigest.of(COMMAND)) + digest_field(_INPUT_ROOT_DIGEST, CasDigest.of(b""))


class ActionCacheEntry(NamedTuple):
    """A value that xtrace keeps in a server's action cache, with the packs that it names."""

    value: CasDigest
    inline: bytes
    """The value itself, which saves a round trip. A server may leave it out."""
    packs: tuple[CasDigest, ...]


def encode_entry(value: bytes, packs: Sequence[CasDigest]) -> bytes:
    """An entry as an ActionResult.

    Only a server may inline an output's contents, so the copy of a small value goes in the auxiliary metadata.
    """
    files = [_output_file(_pack_path(number), pack) for number, pack in enumerate(packs)]
    copy = bytes_field(_TYPE_URL, _BYTES_TYPE) + bytes_field(_PAYLOAD, bytes_field(_WRAPPED, value))
    metadata = bytes_field(_AUXILIARY_METADATA, copy) if len(value) <= _INLINE_SIZE_LIMIT else b""
    return b"".join([*files, _output_file(VALUE_PATH, CasDigest.of(value)), bytes_field(_EXECUTION_METADATA, metadata)])


def decode_entry(message: bytes) -> ActionCacheEntry:
    """The entry in an ActionResult. Raises ValueError."""
    outputs = [dict(fields(file)) for file in _repeated(message, _OUTPUT_FILES)]
    by_path = {_as_bytes(file.get(_PATH)).decode(): file for file in outputs}
    value = by_path.pop(VALUE_PATH, {})
    packs = tuple(_digest(by_path.get(_pack_path(number), {})) for number in range(len(by_path)))
    digest = _digest(value)
    copies = (copy for copy in _auxiliary_values(message) if CasDigest.of(copy) == digest)
    return ActionCacheEntry(digest, _as_bytes(value.get(_CONTENTS, b"")) or next(copies, b""), packs)


def _auxiliary_values(message: bytes) -> Iterator[bytes]:
    """Our values in an ActionResult's auxiliary metadata. A server may add metadata of its own."""
    for metadata in _repeated(message, _EXECUTION_METADATA):
        for item in _repeated(metadata, _AUXILIARY_METADATA):
            if _BYTES_TYPE in _repeated(item, _TYPE_URL):
                yield from _repeated(b"".join(_repeated(item, _PAYLOAD)), _WRAPPED)


def _repeated(message: bytes, wanted: int) -> list[bytes]:
    return [_as_bytes(value) for number, value in fields(message) if number == wanted]


def _pack_path(number: int) -> str:
    return f"xtrace-pack-{number}"


def _output_file(path: str, digest: CasDigest) -> bytes:
    parts = bytes_field(_PATH, path.encode()), digest_field(_DIGEST, digest)
    return bytes_field(_OUTPUT_FILES, b"".join(parts))


def _digest(output_file: dict[int, bytes | int]) -> CasDigest:
    digest = dict(fields(_as_bytes(output_file.get(_DIGEST))))
    name, size = _as_bytes(digest.get(1)), digest.get(2)
    if not _HASH.fullmatch(name) or not isinstance(size, int) or not 0 < size < 1 << 63:
        raise ValueError("a malformed digest")
    return CasDigest(name.decode(), size)


def _as_bytes(value: bytes | int | None) -> bytes:
    if not isinstance(value, bytes):
        raise ValueError("a field is missing")
    return value


def entry_action(label: bytes) -> bytes:
    return _UNSALTED + bytes_field(_SALT, label)


def entry_key(label: bytes) -> CasDigest:
    return CasDigest.of(entry_action(label))
