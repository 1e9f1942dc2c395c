"""Runs requests side by side, retries transient failures, and gives up on a server that stops making progress.

A socket's timeout does not cover a name lookup, a hung file system or a server that sends a byte a second. So the
requests run on threads of their own, and the caller watches the clock and can abandon them.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from xtrace.store.remote.transport import Backoff, RemoteError, TransientError

CONCURRENCY = 16
SLOWEST_BYTES_PER_SECOND = 32 << 10
# What has been sent may sit in buffers on the way for this long, with no sign of progress.
BUFFERED_SECONDS = 60.0

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class Deadline:
    """When to give up on a server. Each sign of progress moves it on."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._deadline = time.monotonic() + timeout
        self._abandoned = False

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def received(self, size: int) -> None:
        self._extend(size / SLOWEST_BYTES_PER_SECOND, self._timeout)

    def sent(self, size: int) -> None:
        self._extend(size / SLOWEST_BYTES_PER_SECOND, self._timeout + BUFFERED_SECONDS)

    def answered(self) -> None:
        self._extend(self._timeout, self._timeout)

    def pause(self, seconds: float) -> None:
        """Wait before another attempt. That time is not the server's."""
        self._extend(seconds + self._timeout, seconds + self._timeout)
        time.sleep(seconds)
        self.answered()

    def abandon(self) -> None:
        """Give up now. Requests still under way fail at their next sign of life."""
        self._abandoned = True

    def _extend(self, seconds: float, most_ahead: float) -> None:
        if self._abandoned:
            raise RemoteError("is no longer waited for")
        self._deadline = max(self._deadline, min(self._deadline + seconds, time.monotonic() + most_ahead))


def run_concurrently(
    request: Callable[[_Item, Deadline], _Answer], items: Iterable[_Item], timeout: float, patience: float
) -> list[_Answer]:
    """The answer for each item, or the first error."""
    return _Requests(request, items, timeout, patience).answers()


class _Requests(Generic[_Item, _Answer]):
    def __init__(
        self, request: Callable[[_Item, Deadline], _Answer], items: Iterable[_Item], timeout: float, patience: float
    ) -> None:
        self._request, self._timeout, self._patience = request, timeout, patience
        self._waiting = deque(enumerate(items))
        self._count = len(self._waiting)
        self._answers: dict[int, _Answer] = {}
        self._errors: list[Exception] = []
        self._over = threading.Event()
        self._deadline = Deadline(timeout)

    def answers(self) -> list[_Answer]:
        try:
            for _ in range(min(CONCURRENCY, self._count)):
                threading.Thread(target=self._work, name="xtrace-request", daemon=True).start()
            while self._count and not self._over.wait(min(self._deadline.seconds_left, self._timeout)):
                if self._deadline.seconds_left <= 0:
                    raise RemoteError(f"is too slow or does not answer (the timeout is {self._timeout:g} s)")
        except RuntimeError as error:
            raise RemoteError(f"cannot be asked: {error}") from error
        finally:
            self._deadline.abandon()
        if len(self._answers) < self._count:
            raise self._errors[0]
        return [self._answers[position] for position in range(self._count)]

    def _work(self) -> None:
        try:
            while job := self._next_job():
                self._answers[job[0]] = self._with_retries(job[1])
                if len(self._answers) == self._count:
                    self._over.set()
                    return
                self._deadline.answered()
        except Exception as error:
            self._errors.append(error)
            self._over.set()

    def _with_retries(self, item: _Item) -> _Answer:
        backoff = Backoff(self._patience)
        while True:
            try:
                return self._request(item, self._deadline)
            except TransientError as error:
                self._deadline.pause(backoff.next_pause(error))

    def _next_job(self) -> tuple[int, _Item] | None:
        try:
            return self._waiting.popleft()
        except IndexError:
            return None
