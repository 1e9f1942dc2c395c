"""Keeps the history within its bounds, at a cost that is spread over many runs."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

ENTRY_SUFFIX = ".entry"
# For all workspaces together. The newest run stays whatever its size.
BYTE_LIMIT = 256 << 20
ENTRY_LIMIT = 10_000
BLOCK = 4096
RUNS_BETWEEN_TRIMS = 500
BYTES_AS_ONE_RUN = 64 << 10
OUR_FOLDER = re.compile(r"[0-9a-f]{24}")
OUR_FILE = re.compile(r"([0-9a-f]{16})-[0-9a-f]+\.entry|[0-9a-f]{64}\.run")


class HistoryFile(NamedTuple):
    """One file of the history, as trimming sees it."""

    time_ns: int
    size: int
    path: str


class HistorySize:
    """Counts the runs since the last trim. The count is a file's length, since an append needs no lock."""

    def __init__(self, folder: str, limit: int) -> None:
        self._folder, self._limit = folder, limit
        self._descriptor = os.open(f"{os.path.dirname(folder)}/tally", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)

    def count(self, size: int) -> None:
        """Note a new run of `size` bytes, and trim if that is due. To be called once."""
        with open(self._descriptor, "wb", buffering=0) as counter:
            counter.write(b"." * (1 + size // BYTES_AS_ONE_RUN))
            if counter.tell() > min(self._limit // 2, RUNS_BETWEEN_TRIMS):
                counter.truncate(0)
                trim(self._folder, self._limit)


def trim(own_folder: str, own_limit: int, byte_limit: int = BYTE_LIMIT) -> None:
    """Remove the oldest runs. Other workspaces may have other limits, so they are held only to the common ones."""
    top = os.path.dirname(own_folder)
    folders = [f"{top}/{name}" for name in os.listdir(top) if OUR_FOLDER.fullmatch(name)]
    files = _keep_newest(_list(own_folder), own_limit, byte_limit)
    files += [file for folder in folders if folder != own_folder for file in _list(folder)]
    _keep_newest(files, ENTRY_LIMIT, byte_limit)
    for folder in folders:
        with contextlib.suppress(OSError):
            os.rmdir(folder)


def _list(folder: str) -> Iterator[HistoryFile]:
    with contextlib.suppress(OSError), os.scandir(folder) as members:
        for member in members:
            if match := OUR_FILE.fullmatch(member.name):
                with contextlib.suppress(FileNotFoundError):
                    status = member.stat()
                    time_ns = int(match[1], 16) if match[1] else status.st_mtime_ns
                    yield HistoryFile(time_ns, max(BLOCK, status.st_size // max(1, status.st_nlink)), member.path)


def _keep_newest(files: Iterable[HistoryFile], entry_limit: int, byte_limit: int) -> list[HistoryFile]:
    newest_first = sorted(files, reverse=True)
    cutoff_ns = _oldest_that_fits(newest_first, entry_limit, byte_limit)
    for file in newest_first:
        if file.time_ns < cutoff_ns:
            with contextlib.suppress(OSError):
                os.unlink(file.path)
    return [file for file in newest_first if file.time_ns >= cutoff_ns]


def _oldest_that_fits(newest_first: list[HistoryFile], entry_limit: int, byte_limit: int) -> int:
    entries = size = oldest_ns = 0
    for file in newest_first:
        size += file.size
        if entries >= entry_limit or (entries and size > byte_limit):
            return oldest_ns
        if file.path.endswith(ENTRY_SUFFIX):
            entries, oldest_ns = entries + 1, file.time_ns
    return 0
