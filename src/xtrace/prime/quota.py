"""A container's CPU quota. Under one, even an idle core is not free: its time is taken from real steps."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# Longer than the kernel's usual period.
_WINDOW_S = 0.15
_LEEWAY = 0.1


class Quota(NamedTuple):
    """How many cores a container may use, and how much processor time it has used."""

    cores: float
    used_s: Callable[[], float]


class QuotaRoom:
    """Decides when a speculative run may start: one for each core's worth of quota that real work has left."""

    def __init__(
        self, quota: Quota, primer_s: Callable[[], float], clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._quota, self._primer_s, self._clock = quota, primer_s, clock
        self._sample, self._allowed = (clock(), self._real_s()), 0

    def __call__(self, running: int) -> bool:
        (then, used_then), now = self._sample, self._clock()
        if now >= then + _WINDOW_S:
            self._sample = (now, self._real_s())
            self._allowed = math.floor(self._quota.cores - (self._sample[1] - used_then) / (now - then) + _LEEWAY)
        return running < self._allowed

    def _real_s(self) -> float:
        return self._quota.used_s() - self._primer_s()


def find_quota(cores: int, top: Path = Path("/sys/fs/cgroup"), own: Path = Path("/proc/self/cgroup")) -> Quota | None:
    """The tightest that applies to this process, if it is below the number of cores."""
    quotas = []
    for read, folder in _groups(top, own):
        with suppress(OSError, ValueError, IndexError):
            quotas.append(read(folder))
    return min((quota for quota in quotas if 0 < quota.cores < cores), key=lambda quota: quota.cores, default=None)


def _groups(top: Path, own: Path) -> Iterator[tuple[Callable[[Path], Quota], Path]]:
    yield _version_1, top
    with suppress(OSError):
        for line in own.read_text(errors="surrogateescape").splitlines():
            if line.startswith("0::/"):
                group = Path(line.removeprefix("0::/"))
                yield from ((_version_2, top / folder) for folder in (group, *group.parents))


def _version_1(top: Path) -> Quota:
    """The quota under cgroup version 1, as a container sees it, with its own group at the top."""
    quota, period = (int((top / f"cpu/cpu.cfs_{name}_us").read_text()) for name in ("quota", "period"))
    return Quota(quota / period, lambda: int((top / "cpuacct/cpuacct.usage").read_text()) / 1e9)


def _version_2(folder: Path) -> Quota:
    quota, period = map(int, (folder / "cpu.max").read_text().split())
    return Quota(quota / period, lambda: int((folder / "cpu.stat").read_text().split()[1]) / 1e6)
