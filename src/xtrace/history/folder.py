"""The history on disk. history/WORKSPACE/TIME-ID.entry is a line of JSON and then the run as a compressed trace.

A stored run's file has a second name, STRONG.run, through which its later hits share its trace.

The file is made and locked before the user's command returns, and filled afterwards. So the slow part is off the
critical path, yet a reader that comes right after sees all of it, and no new name disturbs an `rm -r` that does.
"""

import contextlib
import fcntl
import io
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import BinaryIO, cast

import zstandard

from xtrace.history.entry import HistoryEntry
from xtrace.history.trim import ENTRY_SUFFIX, HistorySize
from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run
from xtrace.record.run_file import read_run, write_run

WRITER_PATIENCE_S = 120
PIECE = 1 << 16
# It may unfold to 32,768 times its size.
COMPRESSED_PIECE = 1 << 10

_compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)


def new_id() -> str:
    return os.urandom(5).hex()


@dataclass
class ReservedEntry:
    """A locked, empty file in the history, which must be filled."""

    descriptor: int
    time_ns: int
    shared_run: str | None
    size_counter: HistorySize

    def fill(self, entry: Callable[[], HistoryEntry], run: Callable[[], Run]) -> None:
        size = 0
        try:
            with open(self.descriptor, "wb") as file:
                file.write(entry().encode())
                if not self.shared_run:
                    write_archive(run(), file)
                file.flush()
                size = file.tell()
                # A shared trace is kept as long as the newest entry that needs it.
                with contextlib.suppress(FileNotFoundError):
                    os.utime(self.shared_run or self.descriptor, ns=(self.time_ns, self.time_ns))
        finally:
            self.size_counter.count(size)


class History:
    """The recent runs of one workspace."""

    def __init__(self, store_folder: str, workspace: str, limit: int) -> None:
        self._folder = f"{store_folder}/history/{digest_bytes(os.fsencode(workspace))[:24]}"
        self._workspace = workspace
        self._limit = limit

    def reserve(self, entry: HistoryEntry) -> ReservedEntry:
        now = time.time_ns()
        path = f"{self._folder}/{now:016x}-{entry.id}{ENTRY_SUFFIX}"
        descriptor = self._create(path)
        try:
            size_counter = HistorySize(self._folder, self._limit)
        except OSError:
            os.close(descriptor)
            raise
        with contextlib.suppress(OSError):  # Not every file system has locks.
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return ReservedEntry(descriptor, now, self._share(entry, path), size_counter)

    def _create(self, path: str) -> int:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            return os.open(path, flags, 0o600)
        except FileNotFoundError:
            os.makedirs(self._folder, 0o700, exist_ok=True)
            return os.open(path, flags, 0o600)

    def _share(self, entry: HistoryEntry, path: str) -> str | None:
        """The file that holds this run's trace already. If there is none, offer this one to later hits."""
        if not entry.result.strong:
            return None
        shared = self._shared_path(entry)
        with contextlib.suppress(OSError):
            if os.access(shared, os.F_OK):
                if entry.result.outcome == "hit":
                    return shared
                os.unlink(shared)
            os.link(path, shared)
        return None

    def _shared_path(self, entry: HistoryEntry) -> str:
        return f"{self._folder}/{entry.result.strong}.run"

    def entries(self, *, patience_s: float = WRITER_PATIENCE_S) -> Iterator[HistoryEntry]:
        """The runs, newest first. One that is still being written after `patience_s` may be left out."""
        return filter(None, (self._read_entry(name, patience_s) for name in self._entry_names()))

    def find(self, name: str | None = None) -> HistoryEntry:
        """The last run, or the one whose id starts with `name`."""
        names = self._entry_names()
        if name is not None:
            names = [candidate for candidate in names if candidate.partition("-")[2].startswith(name)]
            if len(names) > 1:
                raise XtraceError(f"{len(names)} runs have an id that starts with {name!r}; give more of it")
        if entry := next(filter(None, map(self._read_entry, names)), None):
            return entry
        if name is not None:
            raise XtraceError(f"there is no run {name!r} in {self._workspace} (see `xtrace show --list`)")
        advice = "record one with `xtrace -- CMD`" if self._limit else "history-limit is 0"
        raise XtraceError(f"no run is recorded in {self._workspace}; {advice}")

    def load(self, entry: HistoryEntry) -> Run:
        own = [f"{self._folder}/{name}" for name in self._entry_names() if name.endswith(entry.id + ENTRY_SUFFIX)]
        for path in (*own, self._shared_path(entry)):
            with contextlib.suppress(FileNotFoundError), _open_when_written(path) as file:
                if len(file.readline()) < os.fstat(file.fileno()).st_size:
                    return read_archive(file, f"run {entry.id} of the history")
        raise XtraceError(f"the trace of run {entry.id} is no longer in the history; run the command again")

    def _entry_names(self) -> list[str]:
        try:
            names = [name for name in os.listdir(self._folder) if name.endswith(ENTRY_SUFFIX)]
        except FileNotFoundError:
            return []
        return sorted(names, reverse=True)[: self._limit]

    def _read_entry(self, name: str, patience_s: float = WRITER_PATIENCE_S) -> HistoryEntry | None:
        try:
            with _open_when_written(f"{self._folder}/{name}", patience_s) as file:
                return HistoryEntry.decode(file.readline())
        except FileNotFoundError:
            return None


@contextlib.contextmanager
def _open_when_written(path: str, patience_s: float = WRITER_PATIENCE_S) -> Iterator[BinaryIO]:
    deadline = time.monotonic() + patience_s
    with open(path, "rb") as file:
        while _is_locked(file) and time.monotonic() < deadline:
            time.sleep(0.005)
        yield file


def _is_locked(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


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
