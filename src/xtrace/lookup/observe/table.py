"""A small table of digests that all processes of one boot share, and that may forget anything."""

import os
from contextlib import suppress
from functools import cache

from blake3 import blake3

from xtrace.model.digest import Digest

_VERSION = 1
_BUCKETS, _WAYS = 4096, 4
_DIGEST_SIZE, _CHECKSUM_SIZE = 32, 16
_SLOT_SIZE = _DIGEST_SIZE + _CHECKSUM_SIZE
_BUCKET_SIZE = _WAYS * _SLOT_SIZE
_UNUSED = bytes(_SLOT_SIZE)


class SharedTable:
    """A hash table of fixed size in one file.

    A slot is a digest and a checksum over that digest and its name. A slot that is torn, damaged or another name's
    fails its checksum, so the table needs neither locks nor repair.
    """

    def __init__(self, path: str) -> None:
        self._path = path

    def get(self, name: tuple[object, ...]) -> Digest | None:
        key = _key(name)
        try:
            descriptor = os.open(self._path, os.O_RDONLY)
            try:
                slots = _read_bucket(descriptor, key)
            finally:
                os.close(descriptor)
        except OSError:
            return None
        for slot in slots:
            if slot != _UNUSED and slot == _with_checksum(key, slot[:_DIGEST_SIZE]):
                return slot[:_DIGEST_SIZE].hex()
        return None

    def put(self, name: tuple[object, ...], digest: Digest) -> None:
        key = _key(name)
        with suppress(OSError), open(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600), "r+b", buffering=0) as table:
            newest_first = [_with_checksum(key, bytes.fromhex(digest)), *_read_bucket(table.fileno(), key)]
            os.pwrite(table.fileno(), b"".join(newest_first[:_WAYS]), _offset(key))


def _key(name: tuple[object, ...]) -> bytes:
    return blake3(repr((_VERSION, _boot_id(), name)).encode()).digest()


def _offset(key: bytes) -> int:
    return int.from_bytes(key[:4]) % _BUCKETS * _BUCKET_SIZE


def _read_bucket(descriptor: int, key: bytes) -> list[bytes]:
    bucket = os.pread(descriptor, _BUCKET_SIZE, _offset(key))
    return [bucket[start : start + _SLOT_SIZE] for start in range(0, len(bucket), _SLOT_SIZE)]


def _with_checksum(key: bytes, digest: bytes) -> bytes:
    return digest + blake3(digest, key=key).digest(_CHECKSUM_SIZE)


@cache
def _boot_id() -> bytes:
    """The id of this boot.

    Device, inode and process numbers mean nothing on another machine, and a store may be copied to one.
    """
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read()
    except OSError:
        return os.urandom(16)
