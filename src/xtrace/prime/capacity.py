"""Idle capacity: how much there is, and how to take nothing else."""

import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_WINDOW_S = 0.06
_NICE, _IDLE, _IO_WAIT = 1, 3, 4
_TIME_COLUMNS = 8
_OWN_AND_REAPED = slice(11, 15)
_LISTS_CHILDREN = os.path.exists("/proc/thread-self/children")
# Time is counted in ticks, and a speculative run gets a few even of a busy core.
_SPARE_FROM = 0.25
_BUSY_PAUSE_S, _BACK_OFF = 0.5, 4
_LOWEST = 19
# Ordinary users, all together, may change such a priority only that often.
_AUTOGROUP_PAUSE_S, _AUTOGROUP_TRIES = 0.1, 20


class SpareCores:
    """Counts how many of our cores have lately been idle, or busy only with speculative runs."""

    def __init__(self, primer: int) -> None:
        self._primer, self._primer_ticks = primer, 0
        self._names = {f"cpu{number}".encode() for number in os.sched_getaffinity(0)}
        self._sampled, self._sample = time.monotonic(), self._ticks()
        self._spare = min(1.0, len(self._names) - 1.0)

    def count(self) -> int:
        if (now := time.monotonic()) >= self._sampled + _WINDOW_S:
            (old_spare, old_total), (spare, total) = self._sample, (sample := self._ticks())
            if total > old_total:
                self._spare = len(self._names) * (spare - old_spare) / (total - old_total)
            self._sampled, self._sample = now, sample
        return max(0, math.ceil(self._spare - _SPARE_FROM))

    def any(self) -> bool:
        return self.count() > 0

    def _ticks(self) -> tuple[int, int]:
        with open("/proc/stat", "rb") as file:
            lines = [line.split() for line in file if line.startswith(b"cpu")]
        rows = [list(map(int, columns[:_TIME_COLUMNS])) for name, *columns in lines if name in self._names]
        # Where the kernel lists no children, all niced work has to pass for the primer's.
        used = ticks_of_tree(self._primer) if _LISTS_CHILDREN else sum(row[_NICE] for row in rows)
        self._primer_ticks = max(self._primer_ticks, used)  # A process that is just being reaped is missed.
        return self._primer_ticks + sum(row[_IDLE] + row[_IO_WAIT] for row in rows), sum(map(sum, rows))


def ticks_of_tree(top: int) -> int:
    """The processor time of a process and of all that it has started."""
    pids, ticks = [str(top)], 0
    for pid in pids:
        with suppress(OSError, ValueError):
            ticks += sum(map(int, Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[_OWN_AND_REAPED]))
            for thread in os.listdir(f"/proc/{pid}/task"):
                with suppress(OSError):
                    pids += Path(f"/proc/{pid}/task/{thread}/children").read_text().split()
    return ticks


class IdleRoom:
    """Decides when a speculative run may start: one more than there are spare cores, to take a freed core at once."""

    def __init__(self, limit: int, spare_cores: Callable[[], int], clock: Callable[[], float] = time.monotonic) -> None:
        self._limit, self._spare_cores = limit, spare_cores
        self._clock, self._admitted, self._pause_s = clock, clock(), _BUSY_PAUSE_S

    def __call__(self, running: int) -> bool:
        # On a busy machine an idle run costs next to nothing, but setting it up does, so back off.
        spare, now = self._spare_cores(), self._clock()
        has_room = running < min(self._limit, spare + 1) and (spare > 0 or now > self._admitted + self._pause_s)
        if has_room:
            self._admitted, self._pause_s = now, _BUSY_PAUSE_S if spare else _BACK_OFF * self._pause_s
        return has_room


def make_idle(pid: int) -> None:
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, _LOWEST)
        os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))


def make_expendable(pid: int) -> None:
    """Have the kernel kill this process before any real step if memory runs out."""
    with suppress(OSError), open(f"/proc/{pid}/oom_score_adj", "wb", buffering=0) as score:
        score.write(b"1000")


def make_self_nice() -> None:
    """Give this process a low priority. It is not idle, since real steps may have to wait for a lock that we hold."""
    with suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, 0, _LOWEST)


def make_session_idle() -> None:
    """Give our whole session the lowest priority.

    Where the kernel shares time between sessions first, a priority counts only within its session.
    """
    with suppress(OSError), open("/proc/self/autogroup", "wb", buffering=0) as group:
        for _ in range(_AUTOGROUP_TRIES):
            if group.write(str(_LOWEST).encode()):
                break
            time.sleep(_AUTOGROUP_PAUSE_S)
