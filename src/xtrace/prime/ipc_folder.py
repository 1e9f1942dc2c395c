"""The folder through which a primer talks to the server processes that handle its build's steps.

A claim is a file named for a weak fingerprint. Whoever makes it first, the speculative run or the real step, runs that
command. A speculative run holds a lock on its claim while it is under way.
"""

import fcntl
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from xtrace.model.digest import Digest
from xtrace.prime.capacity import SpareCores
from xtrace.prime.event_log import EventLog
from xtrace.store.locks import try_lock

_POLL_S = 0.002
_NOT_STORED = "none"


class WaitTerms(NamedTuple):
    """How long, and on what condition, a real step is to wait for its speculative run."""

    patience_s: float
    primer: int = 0
    """The primer's pid, if the run proceeds only while a core is spare."""


class Claim:
    """A speculative run's hold on a weak fingerprint."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._terms: WaitTerms | None = None
        self.is_kept = False
        """Set once the result is stored. Otherwise the claim is withdrawn, so that another may try."""

    def allow_wait(self, terms: WaitTerms) -> None:
        """Let the real step wait for this run. Until this is called, it does not."""
        if terms != self._terms:
            self._terms = terms
            os.pwrite(self._descriptor, json.dumps(terms).ljust(64).encode(), 0)

    @property
    def is_overtaken(self) -> bool:
        return not os.fstat(self._descriptor).st_nlink


class IpcFolder:
    """One primed build's claims, results of real steps and event log."""

    def __init__(self, folder: str) -> None:
        self.folder = folder
        self.event_log = EventLog(f"{folder}/events")

    @contextmanager
    def claim_for_speculation(self, weak: Digest) -> Iterator[Claim | None]:
        draft = f"{self.folder}/{os.urandom(8).hex()}"
        with open(draft, "xb") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            try:
                os.link(draft, f"{self.folder}/{weak}")
                claim = Claim(file.fileno())
            except FileExistsError:
                claim = None
            os.unlink(draft)
            yield claim
            if claim and not claim.is_kept and not claim.is_overtaken:
                with suppress(FileNotFoundError):
                    os.unlink(f"{self.folder}/{weak}")

    def wait_for_speculation(self, weak: Digest) -> bool:
        """Have a real step that missed wait for its speculative run.

        True if that has ended, so that a second lookup may hit.
        """
        path = f"{self.folder}/{weak}"
        with suppress(OSError):
            with suppress(FileExistsError), open(path, "xb"):
                return False
            with open(path, "rb", buffering=0) as claim:
                if _wait_for_release(claim.fileno()):
                    return True
            os.unlink(path)
            with open(path, "xb"):
                pass
        return False

    def is_taken(self, weak: Digest) -> bool:
        """Has the real step begun, or hit?"""
        return os.path.lexists(f"{self.folder}/{weak}") or self.real_result(weak) is not None

    def post_real_result(self, weak: Digest, strong: Digest | None) -> None:
        """Tell the primer how a real step ended, so that the actions which need its outputs can start."""
        with suppress(OSError):
            os.symlink(strong or _NOT_STORED, f"{self.folder}/{weak}.result")

    def real_result(self, weak: Digest) -> Digest | None:
        """The strong fingerprint of a real step. None until it has ended, and then empty if it was not stored."""
        with suppress(FileNotFoundError):
            return os.readlink(f"{self.folder}/{weak}.result").removeprefix(_NOT_STORED)
        return None

    def post_end(self) -> None:
        """Tell the primer that the build has ended."""
        with suppress(OSError), open(f"{self.folder}/ended", "wb"):
            pass

    @property
    def has_ended(self) -> bool:
        return os.path.exists(f"{self.folder}/ended")


def _wait_for_release(claim: int) -> bool:
    """Wait for a claim to be released, and return whether it was.

    The wait is bounded: a run at idle priority stalls on a busy machine, and we may not raise its priority.
    """
    try:
        terms = WaitTerms(*json.loads(os.read(claim, 64)))
    except ValueError:
        return try_lock(claim)
    deadline, spare = time.monotonic() + terms.patience_s, SpareCores(terms.primer) if terms.primer else None
    while not try_lock(claim):
        if time.monotonic() >= deadline or (spare and not spare.any()):
            return False
        time.sleep(_POLL_S)
    return True
