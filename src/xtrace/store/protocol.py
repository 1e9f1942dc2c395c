"""What every store offers. A store knows nothing of pathsets or results: it keeps bytes."""

import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

from xtrace.model.digest import Blob, Digest, Opener, digest_bytes
from xtrace.model.errors import XtraceError

IN_MEMORY_LIMIT = 4 << 30


class StoreError(XtraceError):
    """The store is full, locked, damaged or out of reach. Callers warn and go on without it."""


class Record(NamedTuple):
    """A value under a key, such as an encoded result."""

    data: bytes
    blobs: tuple[Blob, ...] = ()
    """The blobs that the data names. The store keeps them as long as it keeps the record."""
    remote: bool = False
    """It came from a remote, now or earlier, so its data is not to be trusted."""


class Store(Protocol):
    """Keeps candidates, records and blobs under their keys. Its methods raise StoreError."""

    @property
    def local(self) -> "Store":
        """The part on this machine. It never uses the network, and what is put there is never uploaded."""

    @property
    def remote(self) -> "Store | None":
        """The remotes alone, if there are any. It neither answers from the local records nor adds to them."""

    def candidates(self, key: Digest) -> list[bytes]:
        """The distinct values added under a key, newest first. Old ones may be forgotten."""

    def add_candidate(self, key: Digest, value: bytes) -> None:
        """Add a value under a key, or make it the newest."""

    def get_records(self, keys: Sequence[Digest]) -> list[Record | None]:
        """One answer for each key. A damaged record is None."""

    def put_records(self, records: Mapping[Digest, Record]) -> None:
        """Add or replace records, whose blobs must have been put before."""

    def put_with_candidate(
        self, records: Mapping[Digest, Record], key: Digest, value: bytes, local_records: Mapping[Digest, Record]
    ) -> None:
        """Do `put_records` and then `add_candidate`, in one transaction with records that are never uploaded."""

    def put_blobs(self, sources: Mapping[Blob, Opener]) -> None:
        """Read and keep those that the store lacks. Content that differs from its digest is a StoreError.

        A blob reaches other machines only with a record that names it.
        """

    def get_blobs(self, targets: Sequence[tuple[Blob, Opener]]) -> bool:
        """Write each blob to its target, verified. On False one was missing or damaged: discard all targets."""

    def close(self) -> None: ...


class _Collected(io.BytesIO):
    def close(self) -> None:
        """Stay open, since the store closes what it has written to, and we have yet to read it."""


def put_bytes(store: Store, data: bytes) -> Blob:
    blob = Blob(digest_bytes(data), len(data))
    store.put_blobs({blob: lambda: io.BytesIO(data)})
    return blob


def read_bytes(store: Store, blob: Blob) -> bytes | None:
    data = _Collected()

    def opened() -> _Collected:
        data.truncate(data.seek(0))
        return data

    return data.getvalue() if blob.size <= IN_MEMORY_LIMIT and store.get_blobs([(blob, opened)]) else None
