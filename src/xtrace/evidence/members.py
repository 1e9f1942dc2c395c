"""The members of each kind of container, with what their headers say of the machine that made them."""

import bz2
import calendar
import gzip
import io
import lzma
import os
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import zstandard

from xtrace.evidence import elf

Reader: TypeAlias = Callable[[int], bytes]
"""Gives the content, cut at a size."""

DAMAGE = (
    *(EOFError, LookupError, MemoryError, OSError, OverflowError, RuntimeError, ValueError, struct.error),
    *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error, zstandard.ZstdError),
)
_AR_HEADER = struct.Struct("16s12s6s6s8s10s2s")
_ZIP_TIME, _ZIP_OWNER = 0x5455, 0x7875


class MemberHeader(NamedTuple):
    """What an archive's header says of one member."""

    format: str
    mtime: int | None = None
    local_time: int | None = None
    """A time of day with no zone, in seconds as if it were UTC."""
    uid: int | None = None
    owner: str = ""
    text: str = ""
    """A link's target, or a comment."""


class Member(NamedTuple):
    """One member of an archive, or the content of a compressed stream."""

    name: str
    """Empty for the content of a compressed stream."""
    read: Reader
    header: MemberHeader | None = None


def _given(data: bytes) -> Reader:
    return lambda size: data[:size]


def _ar(data: bytes) -> Iterator[Member]:
    offset, long_names = 8, b""
    while offset + _AR_HEADER.size <= len(data):
        name, mtime, uid, _, _, size, _ = (field.strip() for field in _AR_HEADER.unpack_from(data, offset))
        start = offset + _AR_HEADER.size
        content = data[start : start + abs(int(size))]
        offset = start + len(content) + len(content) % 2
        if name == b"//":
            long_names = content
            continue
        if name[:1] == b"/" and name[1:].isdigit():
            name = long_names[int(name[1:]) :][:4096].partition(b"\n")[0]
        # A deterministic archive has zeros for all three.
        header = MemberHeader("ar", int(mtime or 0) or None, uid=int(uid or 0) or None)
        yield Member(os.fsdecode(name.removesuffix(b"/")) or "the index", _given(content), header)


def _tar(data: bytes) -> Iterator[Member]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        for info in archive:
            if info.size < 0:
                raise ValueError("a member has a negative size")  # tarfile would go back, and round for ever.
            file = archive.extractfile(info) if info.isfile() else None
            header = MemberHeader("tar", int(info.mtime), uid=info.uid or None, owner=info.uname, text=info.linkname)
            yield Member(info.name, file.read if file else _given(b""), header)


def _zip(data: bytes) -> Iterator[Member]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if archive.comment:
            yield Member("the comment", _given(archive.comment))
        for info in archive.infolist():
            yield Member(info.filename, partial(_read_zip_member, archive, info), _zip_header(info))


def _read_zip_member(archive: zipfile.ZipFile, info: zipfile.ZipInfo, size: int) -> bytes:
    with archive.open(info) as file:
        return file.read(size)


def _zip_header(info: zipfile.ZipInfo) -> MemberHeader:
    fields, extra = {}, info.extra
    while len(extra) >= 4:
        tag, size = struct.unpack_from("<HH", extra)
        fields[tag], extra = extra[4 : 4 + size], extra[4 + size :]
    time, owner = fields.get(_ZIP_TIME, b""), fields.get(_ZIP_OWNER, b"")
    return MemberHeader(
        "zip",
        mtime=int.from_bytes(time[1:5], "little") if len(time) >= 5 and time[0] & 1 else None,
        local_time=calendar.timegm(info.date_time) if 1 <= info.date_time[1] <= 12 else None,
        uid=int.from_bytes(owner[2 : 2 + owner[1]], "little") if len(owner) > 2 else None,
    )


def _gzip(data: bytes) -> Iterator[Member]:
    flags, mtime = struct.unpack_from("<3xBI", data)
    start = 12 + int.from_bytes(data[10:12], "little") if flags & gzip.FEXTRA else 10
    name = os.fsdecode(data[start : start + 4096].partition(b"\0")[0]) if flags & gzip.FNAME else ""
    yield Member("", gzip.GzipFile(fileobj=io.BytesIO(data)).read, MemberHeader("gzip", mtime or None, text=name))


def _read_zstd(data: bytes, size: int) -> bytes:
    with zstandard.ZstdDecompressor().stream_reader(data, read_across_frames=True) as stream:
        return stream.read(size)


def _read_xz(data: bytes, size: int) -> bytes:
    with lzma.open(io.BytesIO(data)) as stream:
        return stream.read(size)


def _read_zlib(data: bytes, size: int) -> bytes:
    return zlib.decompressobj().decompress(data, size)


def _elf(data: bytes) -> Iterator[Member]:
    for name, method, content in elf.compressed_sections(data):
        yield Member(name, partial(_read_zstd if method == "zstd" else _read_zlib, content))


def _stream(read: Callable[[bytes, int], bytes]) -> Callable[[bytes], Iterator[Member]]:
    return lambda data: iter([Member("", partial(read, data))])


def _bytecode(data: bytes) -> Iterator[Member]:
    yield Member("", _given(data[16:]), MemberHeader("pyc", int.from_bytes(data[8:12], "little")))


class Container(NamedTuple):
    """One kind of archive or compressed stream: how it is recognised, and how its members are read."""

    offset: int
    magic: bytes
    members: Callable[[bytes], Iterator[Member]]
    is_plain: bool = False
    """It has content of its own beside its members."""


_CONTAINERS = (
    Container(0, elf.MAGIC, _elf, is_plain=True),
    Container(0, b"!<arch>\n", _ar),
    Container(257, b"ustar", _tar),
    Container(0, b"PK\x03\x04", _zip),
    Container(0, b"\x1f\x8b\x08", _gzip),
    Container(0, b"\x28\xb5\x2f\xfd", _stream(_read_zstd)),
    Container(0, b"\xfd7zXZ\0", _stream(_read_xz)),
    Container(4, b"1AY&SY", _stream(lambda data, size: bz2.BZ2File(io.BytesIO(data)).read(size))),
    # Bytecode that Python checks by its source's time.
    Container(2, b"\r\n\0\0\0\0", _bytecode),
)


def container_of(data: bytes) -> Container | None:
    return next((container for container in _CONTAINERS if data.startswith(container.magic, container.offset)), None)
