"""Keeps the history within its bounds, at a cost that is spread over many runs."""

import contextlib
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

ENTRY_SUFFIX = ".entry"
BYTE_LIMIT = 256 << 20
"""For all workspaces together. The newest run stays whatever its size."""
BLOCK = 4096
RUNS_BETWEEN_TRIMS = 250
BYTES_AS_ONE_RUN = 64 << 10
OUR_FOLDER = re.compile(r"[0-9a-f]{24}")
OUR_FILE = re.compile(r"([0-9a-f]{16})-[0-9a-f]+\.entry|[0-9a-f]{64}\.run")


class File(NamedTuple):
    time_ns: int
    size: int
    path: str


class Tally:
    """Counts the runs since the last trim. The count is a file's length, since an append needs no lock."""

    def __init__(self, top: str, limit: int) -> None:
        self._top, self._limit = top, limit
        self._descriptor = os.open(f"{top}/tally", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)

    def count(self, size: int) -> None:
        """Note a new run of `size` bytes, and trim if that is due. To be called once."""
        with open(self._descriptor, "wb", buffering=0) as tally:
            tally.write(b"." * (1 + size // BYTES_AS_ONE_RUN))
            if tally.tell() > min(self._limit // 4, RUNS_BETWEEN_TRIMS):
                tally.truncate(0)
                trim(self._top, self._limit)


def trim(top: str, limit: int, byte_limit: int = BYTE_LIMIT) -> None:
    folders = [f"{top}/{name}" for name in os.listdir(top) if OUR_FOLDER.fullmatch(name)]
    kept: list[File] = []
    for folder in folders:
        files = list(_list(folder))
        times = sorted((file.time_ns for file in files if file.path.endswith(ENTRY_SUFFIX)), reverse=True)
        kept += _remove_before(files, times[limit - 1] if len(times) > limit else 0)
    _remove_before(kept, _oldest_that_fits(kept, byte_limit))
    for folder in folders:
        with contextlib.suppress(OSError):
            os.rmdir(folder)


def _list(folder: str) -> Iterator[File]:
    with contextlib.suppress(OSError), os.scandir(folder) as members:
        for member in members:
            if match := OUR_FILE.fullmatch(member.name):
                with contextlib.suppress(FileNotFoundError):
                    status = member.stat()
                    time_ns = int(match[1], 16) if match[1] else status.st_mtime_ns
                    yield File(time_ns, max(BLOCK, status.st_size // max(1, status.st_nlink)), member.path)


def _oldest_that_fits(files: list[File], byte_limit: int) -> int:
    total = oldest = 0
    for file in sorted(files, reverse=True):
        total += file.size
        if total > byte_limit and oldest:
            return oldest
        if file.path.endswith(ENTRY_SUFFIX):
            oldest = file.time_ns
    return 0


def _remove_before(files: list[File], time_ns: int) -> list[File]:
    for file in files:
        if file.time_ns < time_ns:
            with contextlib.suppress(OSError):
                os.unlink(file.path)
    return [file for file in files if file.time_ns >= time_ns]
