"""The SHA-256 digest and size by which the Remote Execution API names content."""

import hashlib
from typing import IO, NamedTuple

_CHUNK_SIZE = 64 << 10


class CasDigest(NamedTuple):
    """The SHA-256 and size of some content: its name in the Remote Execution API."""

    hash: str
    size: int

    @classmethod
    def of(cls, data: bytes) -> "CasDigest":
        return cls(hashlib.sha256(data).hexdigest(), len(data))

    @classmethod
    def of_file(cls, file: IO[bytes]) -> "CasDigest":
        hasher = hashlib.sha256()
        file.seek(0)
        while chunk := file.read(_CHUNK_SIZE):
            hasher.update(chunk)
        return cls(hasher.hexdigest(), file.tell())
