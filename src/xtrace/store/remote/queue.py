"""Uploads that wait in the local index, where they outlast any process and count towards the size limit."""

import os
from collections.abc import Iterable, Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from xtrace.model.digest import Digest, digest_bytes
from xtrace.store.address import Remote
from xtrace.store.encoding import decode_record, encode_record, join_values, split_values
from xtrace.store.index import Index, IndexItem, IndexRow, ItemKind
from xtrace.store.protocol import Record

_RECORD, _CANDIDATE = b"record", b"candidate"


class UploadState(StrEnum):
    """The state of a queued upload. Each remote has one queue for each state."""

    WAITING = ""
    SET_ASIDE = "set aside"
    """The server refused it while it took others. Only `flush` tries it again."""
    REPORTED = "reported"
    """It is set aside, and `flush` has failed over it once."""


class Batch(NamedTuple):
    """Some queued uploads that are sent together."""

    rows: Sequence[IndexRow]
    records: dict[Digest, Record]
    candidates: dict[Digest, list[bytes]]
    """Newest first."""

    @classmethod
    def of(cls, rows: Sequence[IndexRow]) -> "Batch":
        batch = cls(rows, {}, {})
        for upload in map(_decode, rows):
            if upload.kind == _RECORD:
                batch.records[upload.key.hex()] = decode_record(upload.value)
            else:
                batch.candidates.setdefault(upload.key.hex(), []).insert(0, upload.value)
        return batch


class UploadTarget(NamedTuple):
    """A remote for which uploads are queued."""

    name: str
    needs_settings: bool


class _Upload(NamedTuple):
    """One queued upload. It holds its own value, so a later put that is meant to stay local cannot take its place."""

    remote_name: bytes
    needs_settings: bytes
    kind: bytes
    key: bytes
    value: bytes


class UploadQueue:
    """One remote's uploads that are in one state, oldest first."""

    def __init__(self, index: Index, remote: Remote, state: UploadState = UploadState.WAITING) -> None:
        self._index, self._remote, self._key = index, remote, _queue_key(remote.name, state)

    def add_records(self, records: Mapping[Digest, Record]) -> None:
        self._index.add([self._item(_RECORD, key, encode_record(record)) for key, record in records.items()])

    def add_candidate(self, key: Digest, value: bytes) -> None:
        self._index.add([self._item(_CANDIDATE, key, value)])

    def oldest(self, most: int) -> list[IndexRow]:
        return self._index.rows(ItemKind.UPLOAD, self._key, most, oldest_first=True)

    def remove(self, rows: Sequence[IndexRow]) -> None:
        self._index.remove(rows)

    def take_over(self, row: IndexRow) -> None:
        """Move an upload here from another queue."""
        self._index.add([self._as_item(_decode(row))])
        self._index.remove([row])

    def _item(self, kind: bytes, key: Digest, value: bytes) -> IndexItem:
        needs_settings = b"yes" if self._remote.needs_settings else b""
        return self._as_item(_Upload(os.fsencode(self._remote.name), needs_settings, kind, bytes.fromhex(key), value))

    def _as_item(self, upload: _Upload) -> IndexItem:
        blobs = decode_record(upload.value).blobs if upload.kind == _RECORD else ()
        return IndexItem(ItemKind.UPLOAD, self._key, join_values(upload), blobs)


def destinations(index: Index, states: Iterable[UploadState] = UploadState) -> list[UploadTarget]:
    """The remotes that have uploads in one of these states."""
    found = {}
    for key in index.keys(ItemKind.UPLOAD):
        for upload in map(_decode, index.rows(ItemKind.UPLOAD, key, 1)):
            name = os.fsdecode(upload.remote_name)
            if any(key == _queue_key(name, state) for state in states):
                found[name] = UploadTarget(name, bool(upload.needs_settings))
    return list(found.values())


def _queue_key(remote_name: str, state: UploadState) -> Digest:
    return digest_bytes(os.fsencode(state + remote_name))


def _decode(row: IndexRow) -> _Upload:
    return _Upload(*split_values(row.value, len(_Upload._fields)))
