"""A container's CPU quota. Under one a core may be idle and yet not free: a twin's time is taken from real steps."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

# Longer than the kernel's usual period.
_WINDOW_S = 0.15
_LEEWAY = 0.25


class Quota:
    def __init__(self, cores: float, used_s: Callable[[], float], clock: Callable[[], float] = time.monotonic) -> None:
        self.cores, self._used_s, self._clock = cores, used_s, clock
        self._sample, self._allowed = (clock(), used_s()), 0

    def has_room(self, running: int) -> bool:
        """A twin may start for each core's worth that went unused. If none did, one that ends is not replaced."""
        (then, used_then), now = self._sample, self._clock()
        if now >= then + _WINDOW_S:
            self._sample = (now, self._used_s())
            unused = self.cores - (self._sample[1] - used_then) / (now - then)
            self._allowed = running + math.floor(unused + _LEEWAY) - (unused < _LEEWAY)
        return running < self._allowed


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
    """As a container sees it, with its own group at the top."""
    quota, period = (int((top / f"cpu/cpu.cfs_{name}_us").read_text()) for name in ("quota", "period"))
    return Quota(quota / period, lambda: int((top / "cpuacct/cpuacct.usage").read_text()) / 1e9)


def _version_2(folder: Path) -> Quota:
    quota, period = map(int, (folder / "cpu.max").read_text().split())
    return Quota(quota / period, lambda: int((folder / "cpu.stat").read_text().split()[1]) / 1e6)
