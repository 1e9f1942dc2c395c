"""A record's blobs travel in at most four packs, so that fetching them is one round trip even over HTTP.

A pack is its blobs, end to end, in one zstd frame. The largest blobs have a pack each, which all records share that
name them.
"""

import io
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import accumulate
from typing import IO, BinaryIO, cast

import zstandard

from xtrace.model.digest import Blob
from xtrace.store.blobs import DamagedBlobError, WrongContentError
from xtrace.store.encoding import COMPRESSION_LEVEL
from xtrace.store.local import LocalStore

_ALONE_FROM_SIZE = 256 << 10
_MOST_ALONE = 3


def group_blobs(blobs: Iterable[Blob]) -> list[list[Blob]]:
    """The blobs of each pack. Writer and reader both work this out, so it is a part of the format."""
    ordered = sorted(set(blobs), key=lambda blob: (-blob.size, blob.digest))
    alone = [blob for blob in ordered[:_MOST_ALONE] if blob.size >= _ALONE_FROM_SIZE]
    rest = ordered[len(alone) :]
    return [[blob] for blob in alone] + ([rest] if rest else [])


def write_pack(blobs: Sequence[Blob], store: LocalStore, pack: IO[bytes]) -> bool:
    """Write blobs into a pack. False if the store has lost one of them."""
    try:
        with zstandard.ZstdCompressor(COMPRESSION_LEVEL).stream_writer(pack, closefd=False) as writer:
            for blob in blobs:
                store.files.read(blob, writer.write)
    except DamagedBlobError:
        return False
    return True


def read_pack(blobs: Sequence[Blob], pack: IO[bytes], store: LocalStore) -> None:
    """Put a pack's blobs in the local store. Raises ValueError if the pack does not hold them."""
    pack.seek(0)
    content = zstandard.ZstdDecompressor().stream_reader(pack, closefd=False)

    def open_member(start: int, size: int) -> BinaryIO:
        content.seek(start)
        return cast(BinaryIO, _Member(content, size))

    starts = accumulate((blob.size for blob in blobs), initial=0)
    sources = {blob: partial(open_member, start, blob.size) for blob, start in zip(blobs, starts, strict=False)}
    try:
        store.put_blobs(sources)
    except (zstandard.ZstdError, WrongContentError) as error:
        raise ValueError("a pack is damaged") from error


class _Member(io.RawIOBase):
    """The next bytes of a stream, as a stream."""

    def __init__(self, content: IO[bytes], size: int) -> None:
        self._content, self._left = content, size

    def read(self, size: int = -1) -> bytes:
        chunk = self._content.read(self._left if size < 0 else min(size, self._left))
        self._left -= len(chunk)
        return chunk
