"""Blobs as files named by their digest: compressed, or reflinked where that saves copying a large one."""

import fcntl
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

import zstandard
from blake3 import blake3

from xtrace.model.digest import Blob, Digest
from xtrace.store.encoding import COMPRESSION_LEVEL, compress, decompress
from xtrace.store.protocol import StoreError

CHUNK_SIZE = 1 << 20
# A reflinked blob is not compressed, which pays only where copying would take noticeable time.
REFLINK_FROM_SIZE = 4 << 20

# A large blob often repeats itself over long distances, as the steps in a build's record do.
_FAR_MATCHES = zstandard.ZstdCompressionParameters.from_level(COMPRESSION_LEVEL, enable_ldm=True, window_log=22)
_FICLONE = 0x40049409
_COMPRESSED, _PLAIN = ".zst", ".raw"
_BLOCK_SIZE = 4096
_ABANDONED_AFTER_SECONDS = 600
_SHARD_NAME = re.compile("[0-9a-f]{2}")
_BLOB_NAME = re.compile(r"([0-9a-f]{64})\.(zst|raw)")
_DRAFT_NAME = re.compile(r"xtrace-[0-9a-f]{16}")


class DamagedBlobError(Exception):
    """A blob's file is missing, or is not what its name says."""


class WrongContentError(StoreError):
    """What was given as a blob differs from its digest."""


class Draft(NamedTuple):
    """A blob's file before it has its name."""

    digest: Digest
    path: str
    suffix: str
    disk_size: int


class BlobFiles:
    """The folder of blobs in a local store."""

    def __init__(self, folder: str) -> None:
        self._blobs = os.path.join(folder, "blobs")
        self._drafts = os.path.join(folder, "tmp")

    def draft(self, blob: Blob, source: BinaryIO) -> Draft:
        path = f"{self._drafts}/xtrace-{os.urandom(8).hex()}"
        if blob.size > CHUNK_SIZE:
            self.remove_abandoned_drafts()
        try:
            with self._create(path) as file:
                suffix = _fill(file, blob, source)
                return Draft(blob.digest, path, suffix, _whole_blocks(file.tell()))
        except BaseException:
            _remove(path)
            raise

    def scratch_folder(self) -> str:
        """A folder for large temporary files, since /tmp may be held in memory."""
        os.makedirs(os.path.dirname(self._drafts), mode=0o700, exist_ok=True)
        os.makedirs(self._drafts, exist_ok=True)
        return self._drafts

    def publish(self, draft: Draft) -> None:
        path = self._path(draft.digest) + draft.suffix
        try:
            os.rename(draft.path, path)
        except FileNotFoundError:
            # If that fails too, the store has just been cleared, and this blob with it.
            with suppress(FileNotFoundError, FileExistsError):
                os.makedirs(os.path.dirname(path), exist_ok=True)
                os.rename(draft.path, path)

    def discard(self, draft: Draft) -> None:
        _remove(draft.path)

    def copy(self, blob: Blob, target: BinaryIO) -> None:
        """Copy a blob's content to a file. Raises DamagedBlobError, perhaps after writing to the target."""
        with self._open(blob.digest) as file:
            if file.name.endswith(_PLAIN) and _reflink(file, target):
                self._read(file, blob, len)
            else:
                self._read(file, blob, target.write)

    def read(self, blob: Blob, write: Callable[[bytes], object]) -> None:
        """Pass a blob's content to `write` in chunks. Raises DamagedBlobError, perhaps after some calls of `write`."""
        with self._open(blob.digest) as file:
            self._read(file, blob, write)

    def intact_size(self, blob: Blob) -> int | None:
        """The space that a blob takes, unless it is missing or damaged."""
        try:
            with self._open(blob.digest) as file:
                self._read(file, blob, len)
                return _whole_blocks(os.fstat(file.fileno()).st_size)
        except DamagedBlobError:
            return None

    def verify(self, digest: Digest) -> bool:
        """Check a blob whose size is not known, and remove it if it is damaged."""
        hasher = blake3()
        with suppress(DamagedBlobError), self._open(digest) as file:
            for chunk in _chunks(file):
                hasher.update(chunk)
            if hasher.hexdigest() == digest:
                return True
        self.remove(digest)
        return False

    def remove(self, digest: Digest) -> None:
        for suffix in (_COMPRESSED, _PLAIN):
            _remove(self._path(digest) + suffix)

    def scan(self) -> Iterator[tuple[Digest, int]]:
        """Each blob on the disk, with the space that it takes."""
        for shard in _named(self._blobs, _SHARD_NAME):
            for entry in _named(shard.path, _BLOB_NAME):
                with suppress(FileNotFoundError):
                    if entry.name.startswith(shard.name) and entry.is_file(follow_symlinks=False):
                        yield entry.name.partition(".")[0], _whole_blocks(entry.stat().st_size)

    def remove_abandoned_drafts(self, older_than: float = _ABANDONED_AFTER_SECONDS) -> None:
        for entry in _named(self._drafts, _DRAFT_NAME):
            with suppress(OSError):
                if entry.stat().st_mtime <= time.time() - older_than:
                    os.unlink(entry.path)

    def remove_empty_shards(self) -> None:
        for shard in _named(self._blobs, _SHARD_NAME):
            with suppress(OSError):
                os.rmdir(shard.path)

    def _path(self, digest: Digest) -> str:
        return f"{self._blobs}/{digest[:2]}/{bytes.fromhex(digest).hex()}"

    def _create(self, path: str) -> BinaryIO:
        try:
            return open(path, "x+b")
        except FileNotFoundError:
            self.scratch_folder()
            return open(path, "x+b")

    def _open(self, digest: Digest) -> BinaryIO:
        path = self._path(digest)
        for suffix in (_COMPRESSED, _PLAIN):
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError):
                return open(path + suffix, "rb", buffering=0)
        raise DamagedBlobError

    def _read(self, file: BinaryIO, blob: Blob, write: Callable[[bytes], object]) -> None:
        chunks = _small_content(file, blob.size) if 0 < blob.size <= CHUNK_SIZE else _chunks(file)
        if not _copy_verified(chunks, blob, write):
            raise DamagedBlobError


def _fill(file: BinaryIO, blob: Blob, source: BinaryIO) -> str:
    """Write a blob's file, and give the suffix for its form."""
    suffix = _COMPRESSED
    chunks = iter(lambda: source.read(min(blob.size + 1, CHUNK_SIZE)), b"")
    if blob.size >= REFLINK_FROM_SIZE and _reflink(source, file):
        suffix = _PLAIN
        file.seek(0)
        matches = _copy_verified(iter(lambda: file.read(CHUNK_SIZE), b""), blob, len)
    elif blob.size <= CHUNK_SIZE:
        content: list[bytes] = []
        matches = _copy_verified(chunks, blob, content.append)
        file.write(compress(b"".join(content)))
    else:
        compressor = zstandard.ZstdCompressor(compression_params=_FAR_MATCHES).compressobj()
        matches = _copy_verified(chunks, blob, lambda chunk: file.write(compressor.compress(chunk)))
        file.write(compressor.flush())
    if not matches:
        raise WrongContentError("a file changed while it was being stored")
    return suffix


def _copy_verified(chunks: Iterator[bytes], blob: Blob, write: Callable[[bytes], object]) -> bool:
    """Write no more than a blob's size, and tell whether the chunks were that blob."""
    hasher, size = blake3(), 0
    for chunk in chunks:
        size += len(chunk)
        if size > blob.size:
            return False
        hasher.update(chunk)
        write(chunk)
    return (hasher.hexdigest(), size) == blob


def _small_content(file: BinaryIO, size: int) -> Iterator[bytes]:
    """A small blob's content, decompressed in one call, which is several times faster than setting up a stream."""
    try:
        yield decompress(file.read(size + size // 128 + 1024), size)
    except (ValueError, OSError) as error:
        raise DamagedBlobError from error


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    read = file.read if file.name.endswith(_PLAIN) else zstandard.ZstdDecompressor().stream_reader(file).read
    try:
        while chunk := read(CHUNK_SIZE):
            yield chunk
    except (zstandard.ZstdError, OSError) as error:
        raise DamagedBlobError from error


def _reflink(source: BinaryIO, target: BinaryIO) -> bool:
    """Make the target share the source's blocks until either is written to."""
    try:
        if source.tell() or target.tell():
            return False
        fcntl.ioctl(target.fileno(), _FICLONE, source.fileno())
    except OSError:
        return False
    target.seek(0, os.SEEK_END)
    return True


def _named(folder: str, pattern: re.Pattern[str]) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as entries:
            return [entry for entry in entries if pattern.fullmatch(entry.name) and not entry.is_symlink()]
    except (FileNotFoundError, NotADirectoryError):
        return []


def _whole_blocks(size: int) -> int:
    return -(-size // _BLOCK_SIZE) * _BLOCK_SIZE


def _remove(path: str) -> None:
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        os.unlink(path)
