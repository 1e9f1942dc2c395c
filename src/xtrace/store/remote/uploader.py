"""Empties the queue for one remote, in the background or on demand.

No status says for sure whether a server objects to one upload or to all: a 403 or a 507 may mean either. So when an
upload fails, a tiny trial record is sent. If the server takes that, the upload is set aside and the rest go on.
"""

import os
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import NamedTuple

from xtrace.store.address import Remote
from xtrace.store.index import IndexRow
from xtrace.store.local import LocalStore
from xtrace.store.locks import locked
from xtrace.store.protocol import StoreError
from xtrace.store.remote.cache import Connection
from xtrace.store.remote.health import FOLDER, Health
from xtrace.store.remote.queue import Batch, UploadQueue, UploadState
from xtrace.store.remote.transport import RemoteError, TransientError

_BATCH_SIZE = 64
_MOST_REPORTED = 1000
# A command puts its record and then its candidate, and they had better travel together.
_GATHER_SECONDS = 0.01
_LOCK_PATIENCE_SECONDS = 10.0
# How long a request is retried. A flush is the last chance, so it takes several of the remote's timeouts.
_RETRY_SECONDS, _FLUSH_RETRY_TIMEOUTS, _LONGEST_RETRY_SECONDS = 0.5, 5, 30.0


class Refusal(NamedTuple):
    """One upload that a working server did not take."""

    upload: Batch
    error: RemoteError
    is_new: bool = True
    """No earlier flush has reported it."""


class Uploader:
    """Sends one remote's queued uploads."""

    def __init__(self, remote: Remote, local: LocalStore, health: Health) -> None:
        self.queue = UploadQueue(local.index, remote)
        self._set_aside = UploadQueue(local.index, remote, UploadState.SET_ASIDE)
        self._reported = UploadQueue(local.index, remote, UploadState.REPORTED)
        self._remote, self._connection, self._health = remote, Connection(remote, local), health
        self._lock_path = os.path.join(local.folder, FOLDER, f"{remote.id}.lock")
        self._mutex = threading.Lock()
        self._thread: threading.Thread | None = None
        self._woken = False

    def wake(self) -> None:
        with self._mutex:
            self._woken = True
            if not (self._thread and self._thread.is_alive()):
                # Not a daemon, so a program that never closes its cache still finishes its uploads as it exits.
                thread = threading.Thread(target=self._work, name="xtrace-upload", daemon=False)
                with suppress(RuntimeError):  # The interpreter is exiting; the queue keeps the uploads.
                    thread.start()
                    self._thread = thread

    def close(self) -> None:
        """Wait for the uploads that are under way, and disconnect."""
        if thread := self._thread:
            thread.join()
        self._connection.close()

    def flush(self) -> Iterator[Refusal]:
        """Send all that waits or was set aside, whatever failed before. Raises StoreError or OSError."""
        with ExitStack() as held:
            # The lock only avoids double work and lost candidates, so a stopped holder is not waited for.
            with suppress(TimeoutError):
                held.enter_context(self._lock(_LOCK_PATIENCE_SECONDS))
            reported = self._reported.oldest(_MOST_REPORTED)
            patience = min(_FLUSH_RETRY_TIMEOUTS * self._remote.timeout, _LONGEST_RETRY_SECONDS)
            yield from self._drain(self.queue, self._reported, patience)
            yield from self._drain(self._set_aside, self._reported, _RETRY_SECONDS)
            yield from (refusal._replace(is_new=False) for refusal in self._send_singly(reported))
        self._health.recovered()

    def stays_queued(self, error: Exception) -> str:
        """The message for a failure that is not about one upload."""
        cause = str(error) if isinstance(error, RemoteError) else f"cannot be sent to: {error}"
        return f"uploads stay queued: the remote store {self._remote.name} {cause}"

    def _work(self) -> None:
        while self._take_wake_up():
            time.sleep(_GATHER_SECONDS)
            try:
                # Looking again after the lock is released catches what was queued by a process that found it held.
                while self._may_upload() and self.queue.oldest(1):
                    with self._lock(0):
                        for refusal in self._drain(self.queue, self._set_aside, _RETRY_SECONDS):
                            self._note_refusal(refusal)
            except TimeoutError:
                pass
            except (StoreError, OSError) as error:
                self._health.upload_failed(self.stays_queued(error), for_good=False)

    def _note_refusal(self, refusal: Refusal) -> None:
        cause = f"the remote store {self._remote.name} {refusal.error}"
        self._health.upload_failed(f"an upload is set aside for `xtrace cache flush`: {cause}", for_good=True)

    def _take_wake_up(self) -> bool:
        with self._mutex:
            woken, self._woken = self._woken, False
            if not woken:
                self._thread = None
            return woken

    def _may_upload(self) -> bool:
        failures = self._health.failures()
        return not failures.paused and failures.upload_at <= time.time()

    def _lock(self, patience: float) -> AbstractContextManager[int]:
        with suppress(FileExistsError):
            os.mkdir(os.path.dirname(self._lock_path))
        return locked(self._lock_path, patience)

    def _drain(self, queue: UploadQueue, refused: UploadQueue, patience: float) -> Iterator[Refusal]:
        while rows := queue.oldest(_BATCH_SIZE):
            if error := self._send(Batch.of(rows), patience):
                is_settled = len(rows) == 1 and not isinstance(error, TransientError)
                for refusal in [Refusal(Batch.of(rows), error)] if is_settled else self._send_singly(rows):
                    refused.take_over(refusal.upload.rows[0])
                    yield refusal

    def _send_singly(self, rows: Sequence[IndexRow]) -> Iterator[Refusal]:
        for upload in (Batch.of([row]) for row in rows):
            if error := self._send(upload, _RETRY_SECONDS):
                yield Refusal(upload, error)

    def _send(self, batch: Batch, patience: float) -> RemoteError | None:
        """Send a batch.

        Returns the error if the server objects to this batch, and raises it if the server takes nothing.
        """
        cache, damaged = self._connection.cache(patience), self._health.failures().damaged
        try:
            cache.put_records(batch.records, damaged)
            cache.add_candidates(batch.candidates, damaged)
        except RemoteError as error:
            if isinstance(error, TransientError):  # It has had its retries.
                cache.retry_for(0)
            with suppress(RemoteError):
                cache.put_trial_record()
                return error
            raise
        self.queue.remove(batch.rows)
        return None
