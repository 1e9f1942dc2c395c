"""Blobs of text that are written and read a line at a time. A large one is never in memory but compressed."""

import io
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO, cast

import zstandard
from blake3 import blake3

from xtrace.model.digest import Blob
from xtrace.store.protocol import IN_MEMORY_LIMIT, Store, read_bytes

_READ_AT_ONCE = 4 << 20
_BUFFER_SIZE = 1 << 18


class _Compressed(io.RawIOBase):
    """A stream that compresses what is written to it. It can be finished after the store has closed it."""

    def __init__(self) -> None:
        self._compressor = zstandard.ZstdCompressor(1).compressobj()
        self._data = bytearray()

    def write(self, data: Any) -> int:
        self._data += self._compressor.compress(data)
        return len(data)

    def finish(self) -> bytes:
        return bytes(self._data + self._compressor.flush())


class _Decompressed(io.RawIOBase):
    def __init__(self, data: bytes) -> None:
        self._reader = zstandard.ZstdDecompressor().stream_reader(data)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._reader.readinto(buffer)


def _reader(compressed: bytes) -> BinaryIO:
    return io.BufferedReader(_Decompressed(compressed), _BUFFER_SIZE)


def put_lines(store: Store, lines: Iterable[str]) -> Blob:
    """Store the lines, with a line feed between them. Raises StoreError."""
    hasher, stream, size = blake3(), _Compressed(), 0
    for number, line in enumerate(lines):
        hasher.update(data := (f"\n{line}" if number else line).encode())
        size += stream.write(data)
    blob, compressed = Blob(hasher.hexdigest(), size), stream.finish()
    store.put_blobs({blob: lambda: _reader(compressed)})
    return blob


def read_lines(store: Store, blob: Blob) -> Iterator[str] | None:
    """The lines of a blob of ASCII, or None if it is missing or damaged. Raises StoreError."""
    if blob.size <= _READ_AT_ONCE:
        data = read_bytes(store, blob)
        return None if data is None else iter(data.decode("latin-1").split("\n"))
    attempts = []

    def opened() -> BinaryIO:
        attempts.append(_Compressed())
        return cast(BinaryIO, attempts[-1])

    if blob.size > IN_MEMORY_LIMIT or not store.get_blobs([(blob, opened)]):
        return None
    return (line.removesuffix(b"\n").decode("latin-1") for line in _reader(attempts[-1].finish()))
