"""Samples the memory of the xtrace processes that this one starts, the detached server among them."""

import contextlib
import ctypes
import re
import threading
import time
from pathlib import Path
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


def held_by_supervisors() -> int:
    """The bytes of their own memory and of their logs, which each has as its descriptor 3."""
    supervisors = [each for each in psutil.Process().children(recursive=True) if _is_supervisor(each)]
    return sum(
        _status_bytes(each.pid, "RssAnon") + Path(f"/proc/{each.pid}/fd/3").stat().st_blocks * 512
        for each in supervisors
    )


def _is_supervisor(process: psutil.Process) -> bool:
    with contextlib.suppress(psutil.Error):
        return process.name() == "xt-supervisor"
    return False


def _status_bytes(pid: int, name: str) -> int:
    return int(re.findall(rf"{name}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) << 10


def peak_of_largest_worker(server: int) -> int:
    """The most bytes that one of the workers has held, once they have done what they put off until after a reply."""
    workers = psutil.Process(server).children()
    while any(worker.status() != psutil.STATUS_SLEEPING for worker in workers):
        time.sleep(INTERVAL_S)
    return max(_status_bytes(worker.pid, "VmHWM") for worker in workers)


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
