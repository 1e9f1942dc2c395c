"""Candidates and records on a server that knows only actions and content.

Each lies in the action cache, under an action that nobody runs. Its value repeats the key, so that one
entry cannot pass for another, and a record's entry names the packs of its blobs.
"""

import io
import os
import threading
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from tempfile import SpooledTemporaryFile
from typing import IO, NamedTuple

from xtrace.model.digest import Blob, Digest
from xtrace.reapi.cache_entry import COMMAND, ActionCacheEntry, decode_entry, encode_entry, entry_action, entry_key
from xtrace.reapi.digest import CasDigest
from xtrace.store.address import Remote
from xtrace.store.encoding import compress, decode_record, decompress, encode_record, join_values, split_values
from xtrace.store.local import DEFAULT_SIZE_LIMIT, LocalStore
from xtrace.store.protocol import Record
from xtrace.store.remote.candidates import CANDIDATES_PER_KEY, CandidateSlots
from xtrace.store.remote.packs import group_blobs, read_pack, write_pack
from xtrace.store.remote.transport import DamagedDataError, RemoteError, TransientError, Transport

VERSION = 1
TRIAL_RECORD = Record(b"xtrace trial")

_VALUE_SIZE_LIMIT = 64 << 20
_IN_MEMORY_SIZE = 1 << 20


class _Value(NamedTuple):
    data: bytes
    packs: Sequence[CasDigest] = ()


class RemoteCache:
    """One server's candidates and records. Its methods raise RemoteError."""

    def __init__(self, transport: Transport, local: LocalStore) -> None:
        self._transport, self._local = transport, local

    def retry_for(self, seconds: float) -> None:
        """How long each later request is tried again after a transient failure."""
        self._transport.patience = seconds

    def candidates(self, key: Digest) -> list[bytes]:
        return self._read_slots([key], skip_damaged=False)[key].values

    def records(self, keys: Sequence[Digest]) -> dict[Digest, Record]:
        """The records that the server has whole. Their blobs are fetched into the local store."""
        try:
            values = zip(keys, self._get([_label("record", key) for key in keys]), strict=True)
            found = [(key, decode_record(value.data), value.packs) for key, value in values if value]
            return {key: record._replace(remote=True) for key, record, packs in found if self._fetch(record, packs)}
        except ValueError as error:
            raise DamagedDataError from error

    def put_records(self, records: Mapping[Digest, Record], damaged: Collection[str]) -> None:
        """Upload records.

        It skips those whose blobs have been evicted. Content with a hash in `damaged` is sent in any case.
        """
        with ExitStack() as files:
            values = {}
            content: dict[CasDigest, IO[bytes]] = {}
            for key, record in records.items():
                if (packs := self._pack(record.blobs, files)) is not None:
                    values[_label("record", key)] = _Value(encode_record(record), [pack for pack, _ in packs])
                    content.update(packs)
            self._put(values, content, damaged)

    def add_candidates(self, newest_first: Mapping[Digest, Sequence[bytes]], damaged: Collection[str]) -> None:
        """Upload candidates.

        No protocol can append. Of two machines that add at one moment, one may lose, which costs a later miss.
        """
        required: dict[bytes, _Value] = {}
        optional: dict[bytes, _Value] = {}
        for key, slots in self._read_slots(list(newest_first), skip_damaged=True).items():
            present = slots.values
            new = _within_limits([value for value in newest_first[key] if value not in present])
            if slot := slots.free_slot() if new else None:
                required[_slot_label(key, slot)] = _Value(join_values(new))
            if (merged := _within_limits([*newest_first[key], *present])) != slots.taken.get(0, []):
                (required if new and not slot else optional)[_slot_label(key, 0)] = _Value(join_values(merged))
        self._put(required, {}, damaged)
        try:
            self._put(optional, {}, damaged)
        except TransientError:
            raise
        except RemoteError:
            pass  # The server refuses to replace a value, and the other slots make up for that.

    def put_trial_record(self) -> Digest:
        """Write a tiny record under a new key, to find out whether the server takes any."""
        self.put_records({(key := os.urandom(32).hex()): TRIAL_RECORD}, ())
        return key

    def close(self) -> None:
        self._transport.close()

    def _get(self, labels: Sequence[bytes]) -> list[_Value | None]:
        messages = self._transport.get_action_results([entry_key(label) for label in labels])
        return [self._unwrap(label, message) for label, message in zip(labels, messages, strict=True)]

    def _unwrap(self, label: bytes, message: bytes | None) -> _Value | None:
        if message is None:
            return None
        entry = decode_entry(message)
        if (packed := self._packed_value(entry)) is None:
            return None
        labelled = decompress(packed, _VALUE_SIZE_LIMIT)
        if not labelled.startswith(label):
            raise ValueError("the entry is for another key")
        return _Value(labelled[len(label) :], entry.packs)

    def _packed_value(self, entry: ActionCacheEntry) -> bytes | None:
        if entry.value.size > _VALUE_SIZE_LIMIT or (entry.inline and CasDigest.of(entry.inline) != entry.value):
            raise ValueError("the value is too large, or differs from its digest")
        if entry.inline:
            return entry.inline
        value = io.BytesIO()
        return value.getvalue() if self._transport.download({entry.value: value}) else None

    def _read_slots(self, keys: Sequence[Digest], *, skip_damaged: bool) -> dict[Digest, CandidateSlots]:
        found = {key: CandidateSlots() for key in keys}
        while wanted := [(key, slot) for key, slots in found.items() for slot in slots.next_to_read()]:
            labels = [_slot_label(key, slot) for key, slot in wanted]
            messages = self._transport.get_action_results([entry_key(label) for label in labels])
            for (key, slot), label, message in zip(wanted, labels, messages, strict=True):
                if message is not None:
                    # Nothing would ever repair a later slot, so damage there is no cause for a warning.
                    found[key].taken[slot] = self._values_in(label, message, skip_damaged or slot > 0)
        return found

    def _values_in(self, label: bytes, message: bytes, skip_damaged: bool) -> list[bytes]:
        try:
            value = self._unwrap(label, message)
            return split_values(value.data, CANDIDATES_PER_KEY) if value else []
        except (ValueError, DamagedDataError) as error:
            if skip_damaged:
                return []
            raise error if isinstance(error, DamagedDataError) else DamagedDataError() from None

    def _fetch(self, record: Record, packs: Sequence[CasDigest]) -> bool:
        groups = list(zip(packs, group_blobs(record.blobs), strict=True))
        if any(pack.size > _largest_pack(blobs) for pack, blobs in groups):
            raise ValueError("a pack is larger than its blobs")
        wanted = [(pack, blobs) for pack, blobs in groups if not all(map(self._local.files.intact_size, blobs))]
        if not self._has_room(wanted):
            return False
        with ExitStack() as files:
            targets = {pack: self._scratch_file(files) for pack, _ in wanted}
            if not self._transport.download(targets):
                return False
            for pack, blobs in wanted:
                read_pack(blobs, targets[pack], self._local)
        return True

    def _has_room(self, packs: Sequence[tuple[CasDigest, Sequence[Blob]]]) -> bool:
        """This also bounds the work that a server can cause with a small pack that unfolds without end."""
        capacity = self._local.index.capacity
        unpacked = sum(blob.size for _, blobs in packs for blob in blobs)
        return sum(pack.size for pack, _ in packs) <= capacity and unpacked <= max(capacity, DEFAULT_SIZE_LIMIT)

    def _pack(self, blobs: Sequence[Blob], files: ExitStack) -> list[tuple[CasDigest, IO[bytes]]] | None:
        """The packs of a record's blobs, or None if one is lost.

        Two packs are equal if one output is the others joined.
        """
        packs = []
        for group in group_blobs(blobs):
            pack = self._scratch_file(files)
            if not write_pack(group, self._local, pack):
                return None
            packs.append((CasDigest.of_file(pack), pack))
        return packs

    def _put(
        self, values: Mapping[bytes, _Value], content: dict[CasDigest, IO[bytes]], damaged: Collection[str]
    ) -> None:
        """Upload values and their content. The content goes first, so that no entry names what is not there."""
        entries = {}
        for label, value in values.items():
            if len(label) + len(value.data) <= _VALUE_SIZE_LIMIT:
                packed = compress(label + value.data)
                content[CasDigest.of(packed)] = io.BytesIO(packed)
                entries[entry_key(label)] = encode_entry(packed, value.packs)
                if self._transport.needs_actions:
                    content |= {CasDigest.of(part): io.BytesIO(part) for part in (COMMAND, entry_action(label))}
        wanted = self._transport.missing(content) | {digest for digest in content if digest.hash in damaged}
        self._transport.upload({digest: content[digest] for digest in wanted})
        self._transport.put_action_results(entries)

    def _scratch_file(self, files: ExitStack) -> IO[bytes]:
        return files.enter_context(SpooledTemporaryFile(_IN_MEMORY_SIZE, dir=self._local.files.scratch_folder()))


def _label(kind: str, key: Digest) -> bytes:
    return f"xtrace/{VERSION}/{kind}/{key}\n".encode()


def _slot_label(key: Digest, slot: int) -> bytes:
    return _label("candidates", f"{key}/{slot}" if slot else key)


def _largest_pack(blobs: Sequence[Blob]) -> int:
    size = sum(blob.size for blob in blobs)
    return size + size // 128 + 1024


def _within_limits(newest_first: Sequence[bytes]) -> list[bytes]:
    kept = list(dict.fromkeys(newest_first))[:CANDIDATES_PER_KEY]
    while sum(map(len, kept)) > _VALUE_SIZE_LIMIT // 2:
        kept.pop()
    return kept


class Connection:
    """Connects, and loads the protocol's library, only when the cache is first needed."""

    def __init__(self, remote: Remote, local: LocalStore) -> None:
        self._remote, self._local = remote, local
        self._mutex = threading.Lock()
        # By process, because a forked child must neither use nor close its parent's sockets.
        self._open: dict[int, RemoteCache] = {}

    def cache(self, patience: float) -> RemoteCache:
        """This process's connection. Its requests are tried again for `patience` seconds."""
        with self._mutex:
            if os.getpid() not in self._open:
                self._open[os.getpid()] = RemoteCache(open_transport(self._remote), self._local)
            self._open[os.getpid()].retry_for(patience)
            return self._open[os.getpid()]

    def close(self) -> None:
        with self._mutex:
            if cache := self._open.pop(os.getpid(), None):
                cache.close()


def open_transport(remote: Remote) -> Transport:
    if remote.scheme == "file":
        from xtrace.store.remote.transports.directory import DirectoryTransport

        return DirectoryTransport(remote)
    if remote.scheme in ("http", "https"):
        from xtrace.store.remote.transports.http import HttpTransport

        return HttpTransport(remote)
    try:
        from xtrace.store.remote.transports.grpc import ReapiTransport
    except ImportError as error:
        raise RemoteError("needs gRPC: reinstall xtrace with its extra, xtrace-sandbox[grpc]") from error
    return ReapiTransport(remote)
