"""A run as the history keeps it: the --trace format, compressed."""

import io
import tempfile
from typing import BinaryIO, cast

import zstandard

from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.record.run_file import read_run, write_run

PIECE = 1 << 16
# It may unfold to 32,768 times its size.
COMPRESSED_PIECE = 1 << 10

_compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)


def write_archive(run: Run, file: BinaryIO) -> None:
    with io.BufferedWriter(cast(io.RawIOBase, _compressor.stream_writer(file, closefd=False)), PIECE) as compressed:
        write_run(run, compressed)


def read_archive(file: BinaryIO, name: str) -> Run:
    frame = zstandard.ZstdDecompressor().decompressobj()
    try:
        with tempfile.TemporaryFile() as plain:
            while piece := file.read(COMPRESSED_PIECE):
                plain.write(frame.decompress(piece))
            if not frame.eof:
                raise XtraceError("it is cut short")
            plain.seek(0)
            return read_run(plain)
    except (zstandard.ZstdError, XtraceError) as error:
        raise XtraceError(f"{name} is damaged: {error}") from None
