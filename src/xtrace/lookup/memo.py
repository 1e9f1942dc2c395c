"""The digest memo: a file's digest by its stamp, so that a compiler is hashed once and not at every lookup."""

import os
import time
from contextlib import suppress
from functools import cache

from blake3 import blake3

from xtrace.lookup.content import digest_file
from xtrace.lookup.stamps import SIZE, Stamp, is_young
from xtrace.model.digest import Digest

_REMEMBERED_LIMIT = 50_000
# Below this, hashing a file costs about as much as asking the table.
_SHARED_FROM_SIZE = 64 << 10

_VERSION = 1
_BUCKETS, _WAYS = 4096, 4
_DIGEST_SIZE, _SEAL_SIZE = 32, 16
_SLOT_SIZE = _DIGEST_SIZE + _SEAL_SIZE
_BUCKET_SIZE = _WAYS * _SLOT_SIZE


class DigestMemo:
    """Remembers in this process, and for large files also in a table that all processes share."""

    def __init__(self, table_path: str | None = None) -> None:
        self._table = _SharedTable(table_path) if table_path else None
        self.pins: dict[tuple[str, Stamp], str] = {}
        """What an entry pins, by its code and stamp."""
        self._remembered: dict[Stamp, Digest] = {}

    def digest(self, path: str, stamp: Stamp) -> Digest:
        """Raises OSError if the file cannot be read, or no longer has this stamp."""
        if known := self._remembered.get(stamp):
            return known
        if is_young(stamp, time.time_ns()):
            return digest_file(path, stamp)
        table = self._table if stamp[SIZE] >= _SHARED_FROM_SIZE else None
        if not (digest := table and table.get(stamp)):
            digest = digest_file(path, stamp)
            if table:
                table.put(stamp, digest)
        if len(self._remembered) >= _REMEMBERED_LIMIT:
            self._remembered.clear()
        self._remembered[stamp] = digest
        return digest

    def remember_pin(self, code: str, stamp: Stamp, pin: str) -> None:
        if len(self.pins) >= _REMEMBERED_LIMIT:
            self.pins.clear()
        self.pins[code, stamp] = pin

    def recall(self, stamp: Stamp) -> Digest | None:
        """The digest of a file that may be gone by now."""
        return self._remembered.get(stamp) or (self._table.get(stamp) if self._table else None)


class _SharedTable:
    """A hash table of fixed size in one file.

    A slot is a digest and a seal over that digest and its stamp. A slot that is torn, damaged or another file's fails
    its seal, so the table needs neither locks nor repair.
    """

    def __init__(self, path: str) -> None:
        self._path = path

    def get(self, stamp: Stamp) -> Digest | None:
        key = _key(stamp)
        with suppress(OSError), open(self._path, "rb", buffering=0) as table:
            for slot in _read_bucket(table.fileno(), key):
                if slot == _sealed(key, slot[:_DIGEST_SIZE]):
                    return slot[:_DIGEST_SIZE].hex()
        return None

    def put(self, stamp: Stamp, digest: Digest) -> None:
        key = _key(stamp)
        with suppress(OSError), open(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0) as table:
            newest_first = [_sealed(key, bytes.fromhex(digest)), *_read_bucket(table.fileno(), key)]
            os.pwrite(table.fileno(), b"".join(newest_first[:_WAYS]), _offset(key))


def _key(stamp: Stamp) -> bytes:
    return blake3(repr((_VERSION, _boot_id(), stamp)).encode()).digest()


def _offset(key: bytes) -> int:
    return int.from_bytes(key[:4]) % _BUCKETS * _BUCKET_SIZE


def _read_bucket(descriptor: int, key: bytes) -> list[bytes]:
    bucket = os.pread(descriptor, _BUCKET_SIZE, _offset(key))
    return [bucket[start : start + _SLOT_SIZE] for start in range(0, len(bucket), _SLOT_SIZE)]


def _sealed(key: bytes, digest: bytes) -> bytes:
    return digest + blake3(digest, key=key).digest(_SEAL_SIZE)


@cache
def _boot_id() -> bytes:
    """Device and inode numbers mean nothing on another machine, and a store may be copied to one."""
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read()
    except OSError:
        return os.urandom(16)
