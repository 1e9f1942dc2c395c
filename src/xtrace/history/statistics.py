"""The running totals behind `xtrace cache stats`: one small file for the whole store, which each command adds to."""

import fcntl
import json
import os
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from types import MappingProxyType
from typing import Any, NamedTuple

from xtrace.model.document import VersionError, check_format, checked, parse_json
from xtrace.model.errors import XtraceError

FILE_NAME = "statistics.json"
FORMAT, VERSION = "xtrace-statistics", 1

_SIZE_LIMIT = 64 << 10
# The lock is held for microseconds. A holder that has been stopped must not stop the builds of others.
_LOCK_PATIENCE_S = 0.5


class Statistics(NamedTuple):
    """How lookups have ended. Each step of a build is one, and so is each command that has no steps."""

    since_ns: int = 0
    local_hits: int = 0
    remote_hits: int = 0
    saved_ns: int = 0
    misses: Mapping[str, int] = MappingProxyType({})
    """By `MissKind`."""
    uncacheable: Mapping[str, int] = MappingProxyType({})
    """By `Reason`."""

    def plus(self, later: "Statistics") -> "Statistics":
        return Statistics(
            self.since_ns or later.since_ns,
            self.local_hits + later.local_hits,
            self.remote_hits + later.remote_hits,
            self.saved_ns + later.saved_ns,
            Counter(self.misses) + Counter(later.misses),
            Counter(self.uncacheable) + Counter(later.uncacheable),
        )

    def fields(self) -> dict[str, object]:
        return self._asdict() | {"misses": dict(self.misses), "uncacheable": dict(self.uncacheable)}

    @classmethod
    def decode(cls, data: bytes) -> "Statistics":
        """The totals in a file's content. Damaged totals start anew. Raises VersionError."""
        try:
            document: Any = parse_json(data)
            check_format(document, FORMAT, VERSION)
            return checked(cls(*[document[name] for name in cls._fields]))
        except VersionError:
            raise
        except (XtraceError, ValueError, KeyError):
            return cls()


class StatisticsFile:
    """The open file of totals. Its methods raise OSError, and VersionError for the file of a later release."""

    def __init__(self, store_folder: str, *, writable: bool = True) -> None:
        flags = os.O_RDWR | os.O_CREAT if writable else os.O_RDONLY
        self._descriptor = os.open(f"{store_folder}/{FILE_NAME}", flags | os.O_NONBLOCK | os.O_NOFOLLOW, 0o666)

    def read(self) -> Statistics:
        with self._locked(fcntl.LOCK_SH) as totals:
            return totals

    def add(self, counts: Statistics) -> None:
        with self._locked(fcntl.LOCK_EX) as totals:
            self._write(totals.plus(counts))

    def zero(self) -> Statistics:
        """Reset the totals, and return what they were."""
        with self._locked(fcntl.LOCK_EX) as totals:
            self._write(Statistics(time.time_ns()))
            return totals

    def close(self) -> None:
        os.close(self._descriptor)

    def _write(self, totals: Statistics) -> None:
        data = json.dumps({"format": FORMAT, "version": VERSION, **totals.fields()}).encode() + b"\n"
        os.ftruncate(self._descriptor, os.pwrite(self._descriptor, data, 0))

    @contextmanager
    def _locked(self, kind: int) -> Iterator[Statistics]:
        deadline = time.monotonic() + _LOCK_PATIENCE_S
        while not self._try_lock(kind):
            if time.monotonic() > deadline:
                raise TimeoutError(0, "another process holds its lock")
            time.sleep(0.001)
        try:
            yield Statistics.decode(os.pread(self._descriptor, _SIZE_LIMIT, 0))
        finally:
            with suppress(OSError):
                fcntl.flock(self._descriptor, fcntl.LOCK_UN)

    def _try_lock(self, kind: int) -> bool:
        try:
            fcntl.flock(self._descriptor, kind | fcntl.LOCK_NB)
        except OSError as error:  # Not every file system has locks.
            return not isinstance(error, BlockingIOError)
        return True
