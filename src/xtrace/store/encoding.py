"""Records and lists of values as bytes. What is read may be damaged or hostile: then it is a ValueError."""

import struct
import threading
from collections.abc import Iterable

import zstandard

from xtrace.model.digest import Blob
from xtrace.store.protocol import Record

# Higher levels save a few percent of an object file and take twice as long.
COMPRESSION_LEVEL = 1
VALUE_SIZE_LIMIT = 256 << 20

_LENGTH = struct.Struct("<I")
_BLOB = struct.Struct("<32sQ")


class _Codecs(threading.local):
    """A compressor and decompressor for each thread.

    Making one takes longer than using it on a record, and no two threads may share one.
    """

    def __init__(self) -> None:
        self.compressor = zstandard.ZstdCompressor(COMPRESSION_LEVEL)
        self.decompressor = zstandard.ZstdDecompressor()


_codecs = _Codecs()


def compress(data: bytes) -> bytes:
    return _codecs.compressor.compress(data)


def decompress(frame: bytes, limit: int = VALUE_SIZE_LIMIT) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(frame) <= limit:
            raise ValueError("compressed data is too large")
        return _codecs.decompressor.decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise ValueError("compressed data is damaged") from error


def starts_with(frame: bytes, prefix: bytes) -> bool:
    """Does a compressed value start with these bytes? Unpacks no more than it must. False for what is damaged."""
    try:
        return _codecs.decompressor.stream_reader(frame).read(len(prefix)) == prefix
    except zstandard.ZstdError:
        return False


def join_values(values: Iterable[bytes]) -> bytes:
    return b"".join([_LENGTH.pack(len(value)) + value for value in values])


def split_values(data: bytes, most: int) -> list[bytes]:
    values: list[bytes] = []
    end = 0
    while end + _LENGTH.size <= len(data) and len(values) < most:
        start = end + _LENGTH.size
        end = start + _LENGTH.unpack_from(data, end)[0]
        values.append(data[start:end])
    if end != len(data):
        raise ValueError("a list of values is malformed")
    return values


def encode_blobs(blobs: Iterable[Blob]) -> bytes:
    return b"".join([_BLOB.pack(bytes.fromhex(digest), size) for digest, size in blobs])


def decode_blobs(data: bytes) -> tuple[Blob, ...]:
    if len(data) % _BLOB.size:
        raise ValueError("a list of blobs is malformed")
    return tuple([Blob(digest.hex(), size) for digest, size in _BLOB.iter_unpack(data)])


def encode_record(record: Record) -> bytes:
    return join_values([record.data, encode_blobs(record.blobs), b"remote" if record.remote else b""])


def decode_record(encoded: bytes) -> Record:
    data, blobs, remote = split_values(encoded, 3)
    return Record(data, decode_blobs(blobs), bool(remote))
