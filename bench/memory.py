"""Samples the memory of the xtrace processes that this one starts, the detached server among them."""

import contextlib
import ctypes
import threading
from typing import Self

import psutil

PR_SET_CHILD_SUBREAPER = 36
INTERVAL_S = 0.02


def _adopt_orphans(adopt: bool) -> None:
    ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(adopt), 0, 0, 0)


def _held() -> int:
    total = 0
    for process in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if process.name().startswith(("xtrace", "xt-supervisor")):
                # The proportional size counts a page that several of them share once.
                total += process.memory_full_info().pss
    return total


class MemoryWatch:
    def __init__(self) -> None:
        self.peak = 0
        self._shared_before = psutil.virtual_memory().shared
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._sample)

    def __enter__(self) -> Self:
        _adopt_orphans(True)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        self._thread.join()
        _adopt_orphans(False)

    def _sample(self) -> None:
        while not self._done.wait(INTERVAL_S):
            # The event log is shared memory that is mostly not mapped. What is mapped counts twice.
            self.peak = max(self.peak, _held() + max(0, psutil.virtual_memory().shared - self._shared_before))
