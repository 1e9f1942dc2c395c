"""What the three protocols have in common: an action cache, and content that is named by its SHA-256."""

import hashlib
import random
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import IO, Protocol

from xtrace.reapi.digest import CasDigest
from xtrace.store.protocol import StoreError

CHUNK_SIZE = 64 << 10
ACTION_RESULT_SIZE_LIMIT = 4 << 20
FIRST_RETRY_SECONDS = 0.05


class RemoteError(StoreError):
    """A remote failed. The message completes "the remote store NAME ...", and holds no secret."""


class DamagedDataError(RemoteError):
    """What a remote sent does not match its size or digest."""

    def __init__(self, digest: CasDigest | None = None) -> None:
        super().__init__("sent damaged data")
        self.digest = digest
        """Of content that the server claims to have, and that must be uploaded again all the same."""


class TransientError(RemoteError):
    """The same request may succeed in a moment."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after
        """The seconds that the server asked us to wait."""


class Backoff:
    """Pauses between attempts, which double until they add up to `patience` seconds."""

    def __init__(self, patience: float) -> None:
        self._left, self._step = patience, FIRST_RETRY_SECONDS

    def next_pause(self, error: TransientError) -> float:
        """How long to wait before the next try. Raises the error if patience has run out."""
        if self._left <= 0 or error.retry_after > self._left:
            raise error
        step, self._step = min(max(self._step, error.retry_after), self._left), 2 * self._step
        self._left -= step
        # Clients that failed together should not all come back together.
        return max(step * random.uniform(0.75, 1), error.retry_after)


class Receiver:
    """Writes content to a file from its start, never more than its size, and checks it against its digest."""

    def __init__(self, digest: CasDigest, target: IO[bytes]) -> None:
        self._digest, self._target = digest, target
        self._hasher = hashlib.sha256()
        self._size = 0
        target.seek(0)

    def write(self, chunk: bytes) -> None:
        self._size += len(chunk)
        if self._size > self._digest.size:
            raise DamagedDataError(self._digest)
        self._hasher.update(chunk)
        self._target.write(chunk)

    def finish(self) -> None:
        if (self._hasher.hexdigest(), self._size) != self._digest:
            raise DamagedDataError(self._digest)


class Transport(Protocol):
    """One protocol's requests. A call for a few items is one round trip, and raises RemoteError."""

    needs_actions: bool
    """A result may be put only after its Action and Command have been uploaded."""
    patience: float
    """For how many seconds a request is tried again after a TransientError."""

    def get_action_results(self, keys: Sequence[CasDigest]) -> list[bytes | None]: ...

    def put_action_results(self, results: Mapping[CasDigest, bytes]) -> None: ...

    def missing(self, digests: Collection[CasDigest]) -> set[CasDigest]: ...

    def upload(self, sources: Mapping[CasDigest, IO[bytes]]) -> None:
        """Upload content. Each source is read from its start."""

    def download(self, targets: Mapping[CasDigest, IO[bytes]]) -> bool:
        """Download and verify content. False if the server lacks some."""

    def close(self) -> None: ...


def chunks_of(file: IO[bytes], size: int = CHUNK_SIZE) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(size), b"")
