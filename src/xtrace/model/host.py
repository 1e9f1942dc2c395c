"""What a process can learn about its host without reading a file."""

import functools
import os
import resource
from typing import Final, NamedTuple

RESOURCE_COUNT: Final = 16
IMPLICIT_LIMITS: Final = {
    resource.RLIMIT_STACK: 8 << 20,
    **dict.fromkeys((resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_FSIZE, resource.RLIMIT_CPU), -1),
}
"""The limits that can end a program which never asked for them, each with its usual value."""
# What a program asks the kernel is pinned as an entry for the file that says the same.
AFFINITY_FILE: Final = "/proc/self/status"
LIMITS_FILE: Final = "/proc/self/limits"
NAME_FILE: Final = "/proc/sys/kernel/hostname"


class Host(NamedTuple):
    """The host as one process sees it. A server's own view may differ from its client's."""

    nodename: str
    domainname: str
    cpus: int
    """How many are in its affinity mask."""
    limits: tuple[tuple[int, int], ...]
    """Soft and hard, indexed by `resource.RLIMIT_*`. No limit is `resource.RLIM_INFINITY`."""

    def content_of(self, path: str) -> bytes | None:
        """What an entry for one of the three files above pins. None for any other file."""
        facts = {NAME_FILE: self.nodename, AFFINITY_FILE: self.cpus, LIMITS_FILE: self.limits}
        return os.fsencode(f"{facts[path]}\n") if path in facts else None

    def unusual_limits(self) -> str:
        soft = {number: self.limits[number][0] for number in IMPLICIT_LIMITS}
        return " ".join(f"{number}={value}" for number, value in soft.items() if value != IMPLICIT_LIMITS[number])

    @staticmethod
    def current() -> "Host":
        limits = tuple(map(resource.getrlimit, range(RESOURCE_COUNT)))
        return Host(os.uname().nodename, _domainname(), len(os.sched_getaffinity(0)), limits)

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def parse(nodename: str, domainname: str, cpus: str, limits: str) -> "Host":
        """A Host from the parts that csrc/client/host.c writes. Raises ValueError."""
        numbers = [int(number) for number in limits.split()]
        if len(numbers) != 2 * RESOURCE_COUNT:
            raise ValueError(f"expected {2 * RESOURCE_COUNT} limits")
        return Host(nodename, domainname, int(cpus), tuple(zip(numbers[::2], numbers[1::2], strict=True)))


def _domainname() -> str:
    """The host's NIS domain name, which os.uname leaves out."""
    try:
        with open("/proc/sys/kernel/domainname", "rb") as file:
            return os.fsdecode(file.read().removesuffix(b"\n"))
    except OSError:
        return "(none)"
