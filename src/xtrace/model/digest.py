"""BLAKE3 digests, as 64 hex digits."""

from typing import NamedTuple, TypeAlias

from blake3 import blake3

Digest: TypeAlias = str


class Blob(NamedTuple):
    """Content, named by its digest."""

    digest: Digest
    size: int


def digest_bytes(data: bytes) -> Digest:
    return blake3(data).hexdigest()
