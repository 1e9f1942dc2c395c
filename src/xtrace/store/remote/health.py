"""What all processes of a build know about a remote's recent failures, so that they wait once and warn once.

Nothing marks the end of a build, so failures are forgotten when the remote has neither failed nor been skipped for
some minutes.
"""

import json
import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field, replace

from xtrace.model.digest import Digest
from xtrace.model.document import checked
from xtrace.store.locks import locked

FOLDER = "uploads"
FORGET_AFTER_SECONDS = 300.0
FIRST_PAUSE_SECONDS = 30.0

_VERSION = 1
_FILE_NAME = re.compile(r"[0-9a-f]{64}\.health")
_LONGEST_PAUSE_SECONDS = 3600.0
_LOCK_PATIENCE_SECONDS = 0.2
_DAMAGED_KEPT = 500
_FILE_SIZE_LIMIT = 64 << 10


@dataclass
class Failures:
    """The recent failures of one remote."""

    message: str = ""
    """The first failure, or empty if all is well."""
    warned: bool = False
    seen_at: float = 0.0
    paused: bool = False
    """A failure was slow, so lookups skip the remote until a probe has succeeded."""
    pause: float = 0.0
    probe_at: float = 0.0
    upload_at: float = 0.0
    damaged: list[str] = field(default_factory=list)
    """Hashes of content that the server holds wrongly. They outlast the rest."""
    version: int = _VERSION


class Health:
    """The file in which all processes keep one remote's `Failures`."""

    def __init__(self, folder: str, remote_id: Digest) -> None:
        self._path = os.path.join(folder, FOLDER, f"{remote_id}.health")
        self._mutex = threading.Lock()
        self._unsaved: Failures | None = None

    def failures(self) -> Failures:
        if not self._unsaved and not os.access(self._path, os.F_OK):
            return Failures()
        with self._editing() as failures:
            return failures

    def lookup_failed(self, message: str, *, slowly: bool, damaged: str | None) -> None:
        with self._editing() as failures:
            _note(failures, message)
            if slowly and not failures.paused:
                failures.pause = min(max(FIRST_PAUSE_SECONDS, 2 * failures.pause), _LONGEST_PAUSE_SECONDS)
                failures.paused, failures.probe_at = True, time.time() + failures.pause
            if damaged and damaged not in failures.damaged:
                failures.damaged = [damaged, *failures.damaged[:_DAMAGED_KEPT]]

    def upload_failed(self, message: str, *, for_good: bool) -> None:
        with self._editing() as failures:
            _note(failures, message)
            if not for_good:
                failures.upload_at = time.time() + FIRST_PAUSE_SECONDS

    def note_skipped(self) -> bool:
        """Note that a lookup did without the remote. True for the one caller whose turn it is to probe it."""
        with self._editing() as failures:
            failures.seen_at = time.time()
            if due := failures.probe_at <= failures.seen_at:
                failures.probe_at = failures.seen_at + FIRST_PAUSE_SECONDS
            return due

    def recovered(self) -> None:
        with self._editing() as failures:
            failures.paused, failures.upload_at = False, 0.0

    def claim_warning(self) -> str:
        """The message, for one caller only."""
        with self._editing() as failures:
            message = "" if failures.warned else failures.message
            failures.warned = bool(failures.message)
            return message

    @contextmanager
    def _editing(self) -> Iterator[Failures]:
        """Change the failures and save them. Where the file cannot be written, this process at least remembers."""
        with self._mutex, ExitStack() as held:
            descriptor, before = None, self._unsaved or Failures()
            with suppress(OSError):
                os.makedirs(os.path.dirname(self._path), exist_ok=True)
                descriptor = held.enter_context(locked(self._path, _LOCK_PATIENCE_SECONDS))
                before = _decode(os.read(descriptor, _FILE_SIZE_LIMIT)) or before
            recent = abs(time.time() - before.seen_at) < FORGET_AFTER_SECONDS
            failures = replace(before) if recent else Failures(damaged=before.damaged)
            yield failures
            if failures != before:
                self._unsaved = None if descriptor is not None and _save(descriptor, failures) else failures


def forget_all(folder: str) -> None:
    with suppress(FileNotFoundError, NotADirectoryError):
        for name in filter(_FILE_NAME.fullmatch, os.listdir(os.path.join(folder, FOLDER))):
            os.unlink(os.path.join(folder, FOLDER, name))


def _note(failures: Failures, message: str) -> None:
    failures.message, failures.seen_at = failures.message or message, time.time()


def _save(descriptor: int, failures: Failures) -> bool:
    try:
        os.ftruncate(descriptor, os.pwrite(descriptor, json.dumps(asdict(failures)).encode(), 0))
    except OSError:
        return False
    return True


def _decode(data: bytes) -> Failures | None:
    try:
        failures = checked(Failures(**json.loads(data)))
    except (ValueError, TypeError, RecursionError):
        return None
    return failures if failures.version == _VERSION else None
