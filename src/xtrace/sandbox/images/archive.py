"""Unpacking a tar of a root file system."""

import bz2
import gzip
import io
import lzma
import os
import tarfile
import zlib
from collections.abc import Callable
from typing import IO, Any, Self

import zstandard

from xtrace.model.errors import XtraceError
from xtrace.sandbox.images.tree import TreeWriter

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: zstandard.ZstdDecompressor().stream_reader(file, read_across_frames=True),
}
_DAMAGE = (tarfile.TarError, EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError, zstandard.ZstdError)
_BAD_FIELDS = (ValueError, OverflowError, RecursionError)
_EXTENDED_HEADERS = (b"L", b"K", b"x", b"g", b"X")
_EXTENDED_HEADER_LIMIT = 1 << 20
_CHUNK_SIZE = 1 << 16


class _StrictHeader(tarfile.TarInfo):
    """A tar header that raises if it is missing or damaged. tarfile would take that for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            kind = type(error).__name__
            if kind == "EOFHeaderError":
                raise
            raise tarfile.ReadError("it ends too early" if kind == "EmptyHeaderError" else str(error)) from None

    def _proc_member(self, archive: tarfile.TarFile) -> Any:
        """Refuse an extended header that is too large. This hook of tarfile's comes before one is read into memory."""
        if self.type in _EXTENDED_HEADERS and self.size > _EXTENDED_HEADER_LIMIT:
            raise tarfile.ReadError(f"a header has more than {_EXTENDED_HEADER_LIMIT} bytes")
        return super()._proc_member(archive)  # type: ignore[misc]


def unpack(file: io.BufferedReader, root: str, progress: Callable[[int], None]) -> None:
    """Unpack an archive into `root`.

    The file may be compressed, and may be a pipe. `progress` is told how many members are done.
    """
    start = file.peek(8)
    stream = next((opener(file) for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic)), file)
    tree = TreeWriter(root)
    try:
        with tarfile.open(fileobj=stream, mode="r|", tarinfo=_StrictHeader) as archive:
            for done, member in enumerate(archive, 1):
                _add(member, archive, tree)
                progress(done)
        _drain(stream)
    except (*_DAMAGE, *_BAD_FIELDS) as error:
        raise XtraceError(f"this is not a tar archive, or it is damaged: {error}") from None
    _check_is_root(set(os.listdir(root)))


def _add(member: tarfile.TarInfo, archive: tarfile.TarFile, tree: TreeWriter) -> None:
    """Write one member. Devices and FIFOs are left out: the sandbox brings its own /dev."""
    if member.isdir():
        tree.folder(member.name, member.mode)
    elif member.issym():
        tree.symlink(member.name, member.linkname)
    elif member.islnk():
        tree.hard_link(member.name, member.linkname)
    elif member.isreg() and (content := archive.extractfile(member)):
        tree.file(member.name, content, member.size, member.mode, int(member.mtime) * 10**9)


def _drain(stream: IO[bytes]) -> None:
    """Read a stream to its end: a checksum comes last, and a pipe's writer must not be cut off."""
    while stream.read(_CHUNK_SIZE):
        pass


def _check_is_root(names: set[str]) -> None:
    if not names:
        raise XtraceError("the archive is empty")
    if names & {"manifest.json", "oci-layout"} and not names & {"bin", "etc", "usr"}:
        raise XtraceError("the archive holds layers, as `docker save` writes them; use `docker export` on a container")
