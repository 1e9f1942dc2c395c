"""A run as the history keeps it: the --trace format, compressed."""

import io
from typing import BinaryIO

import zstandard

from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.record.run_file import read_run, write_run

_compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)


def write_archive(run: Run, file: BinaryIO) -> None:
    with _compressor.stream_writer(file, closefd=False) as compressed:
        write_run(run, compressed)


def read_archive(file: BinaryIO, name: str) -> Run:
    try:
        return read_run(io.BufferedReader(zstandard.ZstdDecompressor().stream_reader(file, closefd=False)))
    except (zstandard.ZstdError, XtraceError) as error:
        raise XtraceError(f"{name} is damaged: {error}") from None
