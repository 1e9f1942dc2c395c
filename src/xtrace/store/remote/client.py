"""One remote as a build sees it: it never fails, never makes a command wait for an upload, and warns once."""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from xtrace.model.digest import Digest, digest_bytes
from xtrace.store.address import Remote
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record, StoreError
from xtrace.store.remote.cache import Connection, RemoteCache
from xtrace.store.remote.health import Health
from xtrace.store.remote.transport import FIRST_RETRY_SECONDS, DamagedDataError, RemoteError, TransientError
from xtrace.store.remote.uploader import Uploader

# A server that fails faster than this costs too little to avoid, and is used again the moment that it works.
_SLOW_FAILURE_SECONDS = 0.25
_PROBE_KEY = digest_bytes(b"")

_T = TypeVar("_T")


class RemoteClient:
    """Looks up in one remote and queues uploads for it, and turns its failures into one warning."""

    def __init__(self, remote: Remote, local: LocalStore, warn: Callable[[str], None]) -> None:
        self._remote, self._folder, self._warn = remote, local.folder, warn
        self._connection = Connection(remote, local)
        self._health = Health(local.folder, remote.id)
        self._uploader = Uploader(remote, local, self._health)

    def candidates(self, key: Digest) -> list[bytes]:
        return self._ask(lambda cache: cache.candidates(key)) or []

    def records(self, keys: Sequence[Digest]) -> dict[Digest, Record]:
        return self._ask(lambda cache: cache.records(keys)) or {}

    def add_candidate(self, key: Digest, value: bytes) -> None:
        if not self._remote.read_only:
            self._uploader.queue.add_candidate(key, value)
            self._uploader.wake()

    def put_records(self, records: Mapping[Digest, Record]) -> None:
        if not self._remote.read_only:
            self._uploader.queue.add_records(records)
            self._uploader.wake()

    def close(self) -> None:
        self._uploader.close()
        self._warn_once()
        self._connection.close()

    def _ask(self, request: Callable[[RemoteCache], _T]) -> _T | None:
        try:
            if not (failures := self._health.failures()).paused:
                # A command waits for this: one quick retry, and none for a server that is known to be failing.
                return self._timed(request, patience=0 if failures.message else FIRST_RETRY_SECONDS)
            if self._health.note_skipped():
                with suppress(RuntimeError):
                    threading.Thread(target=self._probe, name="xtrace-probe", daemon=True).start()
            return None
        except OSError as error:
            raise StoreError(f"cannot download into the store {self._folder}: {error.strerror or error}") from error
        finally:
            self._warn_once()

    def _timed(self, request: Callable[[RemoteCache], _T], patience: float) -> _T | None:
        started = math.inf  # Loading a protocol's library is not the server's doing.
        try:
            cache = self._connection.cache(patience)
            started = time.monotonic()
            return request(cache)
        except RemoteError as error:
            elapsed = time.monotonic() - started - (patience if isinstance(error, TransientError) else 0)
            slowly = elapsed >= min(_SLOW_FAILURE_SECONDS, self._remote.timeout)
            damaged = error.digest.hash if isinstance(error, DamagedDataError) and error.digest else None
            message = f"the remote store {self._remote.name} {error}; going on without it"
            self._health.lookup_failed(message, slowly=slowly, damaged=damaged)
            return None

    def _probe(self) -> None:
        with suppress(RemoteError):
            self._connection.cache(patience=0).candidates(_PROBE_KEY)
            self._health.recovered()

    def _warn_once(self) -> None:
        """Warn of the remote's failure if nobody has yet. That includes one in the background, with nobody to tell."""
        failures = self._health.failures()
        if failures.message and not failures.warned and (message := self._health.claim_warning()):
            self._warn(message)
