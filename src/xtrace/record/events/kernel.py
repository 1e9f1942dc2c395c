"""Files under /proc, /sys and /dev. Their stamps say nothing, so a table says what reading each one means."""

import re
from collections.abc import Sequence
from fnmatch import translate
from functools import cached_property
from stat import S_IFMT, S_ISDIR
from typing import NamedTuple

from xtrace.model.reasons import Reason
from xtrace.record.events.channels import Channels
from xtrace.record.events.observations import AccessBit, Observations, existence_bit
from xtrace.record.fs.tree import PathNode
from xtrace.trace.events import Event, Flag, Op, Process


class KernelFileRow(NamedTuple):
    """Some kernel files that are treated alike, and the reason."""

    globs: tuple[str, ...]
    reason: str


# Reading these is no obstacle, unless a command line names one: then the file is what the command is about.
HARMLESS = (
    KernelFileRow(
        ("/proc/self/maps", "/proc/self/auxv", "/proc/self/limits", "/proc/self/stat", "/proc/self/statm"),
        "Runtimes look up their own stack and size.",
    ),
    KernelFileRow(
        ("/proc/self/cmdline", "/proc/self/comm", "/proc/self/environ", "/proc/self/status"),
        "Runtimes look up their own name, arguments and threads.",
    ),
    KernelFileRow(("/proc/self/fd", "/proc/self/task"), "They are listed to close descriptors or to count threads."),
    KernelFileRow(
        ("/proc/filesystems", "/proc/self/mounts", "/proc/self/mountinfo", "/proc/sys/crypto/fips_enabled"),
        "libselinux and cryptographic libraries read them as they load.",
    ),
    KernelFileRow(
        ("/proc/cgroups", "/proc/self/cgroup", "/sys/fs/cgroup/*", "/proc/meminfo", "/proc/stat", "/proc/sys/vm/*"),
        "Runtimes size their heaps and pools of threads by them.",
    ),
    KernelFileRow(
        ("/sys/devices/system/cpu", "/sys/devices/system/cpu/*", "/sys/devices/system/node*", "/sys/kernel/mm/*"),
        "Allocators and pools of threads tune themselves by them.",
    ),
)
PINNED = (
    KernelFileRow(("/proc/cpuinfo",), "Only what describes the processor's model and features counts."),
    KernelFileRow(
        ("/proc/version", *(f"/proc/sys/kernel/{name}" for name in ("hostname", "osrelease", "ostype", "version"))),
        "They describe the host and its kernel.",
    ),
    KernelFileRow(
        tuple(f"/proc/sys/kernel/{name}" for name in ("cap_last_cap", "ngroups_max", "pid_max", "threads-max")),
        "They are limits that stay as they are.",
    ),
)
HOST_FILES = ("/proc/sys/kernel/hostname", "/proc/sys/kernel/osrelease", "/proc/sys/kernel/version")
PROCESSOR_FILE = "/proc/cpuinfo"
PROCESSORS_ONLINE = "/sys/devices/system/cpu/online"

_is_harmless = re.compile("|".join(translate(glob) for row in HARMLESS for glob in row.globs)).match
_PINNED_PATHS = frozenset(path for row in PINNED for path in row.globs)
_MAGIC_LINK = re.compile(r"(cwd|exe|root|fd/\d+)(/.*)?", re.DOTALL)
_THREAD = re.compile(r"^task/\d+/")


class KernelFiles:
    """The handler for events on files under /proc, /sys and /dev."""

    def __init__(self, processes: Sequence[Process], observed: Observations, channels: Channels) -> None:
        self._processes, self._observed, self._channels = processes, observed, channels

    def apply(self, event: Event, node: PathNode) -> None:
        """Handle an event anywhere but in a process's folder in /proc."""
        if self._channels.is_output_terminal(node):
            return
        process, path = event.process, node.path
        opens = event.op not in (Op.STAT, Op.PROBE, Op.READLINK, Op.GET_XATTR) and not S_ISDIR(node.mode)
        uses = bool(node.mode) and (opens or event.op == Op.LIST)
        if path.startswith("/dev") and uses and opens:
            self._observed.accesses.add(process, "read" if event.op == Op.READ else "write", path)
            self._channels.open_special(process, node, S_IFMT(node.mode), event.flags)
        elif not uses and not _is_harmless(path):
            self._observed.access(process, node, existence_bit(node))
        elif path in _PINNED_PATHS and event.op == Op.READ and not self._is_about_processor(path):
            self._observed.access(process, node, AccessBit.READ)
            if path == PROCESSOR_FILE and self._is_named(path):
                self._observed.counted_processors.add(process)
        else:
            self._judge(event, path, uses)

    def apply_in_process_folder(self, event: Event, rest: str) -> str | None:
        """Handle an event in a process's folder in /proc.

        `rest` is the path below /proc. Returns the real path of the file, if it leads out of /proc again.
        """
        owner, *names = (name for name in rest.split("/") if name not in ("", "."))
        inner = _THREAD.sub("", "/".join(names))
        if owner.isdigit() and owner not in self._pids:
            path = f"/proc/PID/{inner}".rstrip("/")
            self._observed.accesses.add(event.process, _op(event), path)
            self._observed.add_obstacle(Reason.KERNEL_FILE, event.process, "looked at another process through {}", path)
            return None
        if magic := _MAGIC_LINK.fullmatch(inner):
            return self._follow(event, magic[1], magic[2] or "")
        uses = event.op not in (Op.STAT, Op.PROBE, Op.GET_XATTR) and bool(inner) and not event.error
        self._judge(event, f"/proc/self/{inner}".rstrip("/"), uses or ".." in names)
        return None

    def _follow(self, event: Event, link: str, below: str) -> str | None:
        process, real = self._processes[event.process], event.text
        self._observed.accesses.add(process.index, "symlink", f"/proc/self/{link}")
        self._channels.left_stdin_alone &= link != "fd/0"
        if not below and (event.op == Op.READLINK or (event.flags & Flag.NOFOLLOW and not event.target)):
            if event.op == Op.READLINK and link.startswith("fd/"):
                self._channels.ask_name(process.index, int(link[3:]))
            if event.op == Op.READLINK:
                self._observed.told_places.add((process.index, process.executable if link == "exe" else process.cwd))
            return None
        if link == "root":
            return below or "/"
        if below and not (real.endswith(below) and event.op != Op.GET_XATTR):
            self._observed.add_obstacle(
                Reason.KERNEL_FILE, process.index, "went through {} by a way unknown", f"/proc/self/{link}"
            )
        if link.startswith("fd/") and self._channels.use_inherited(event, event.device, event.inode):
            return None
        leads_out = real.startswith("/") and not real.startswith("/proc/") and not real.endswith(" (deleted)")
        return real if leads_out else None

    def _judge(self, event: Event, path: str, uses: bool) -> None:
        self._observed.accesses.add(event.process, _op(event) if uses or event.error else "probe", path)
        only_reads = event.op in (Op.READ, Op.LIST, Op.READLINK)
        if uses and not (only_reads and _is_harmless(path) and ".." not in path and not self._is_named(path)):
            self._observed.add_obstacle(Reason.KERNEL_FILE, event.process, "used {}", path)

    def _is_about_processor(self, path: str) -> bool:
        """Does the command line name /proc/cpuinfo?

        A tool inside may look up the model, but a command that names the file may be run for the speeds in it.
        """
        return path == PROCESSOR_FILE and any(path in word for word in self._command)

    def _is_named(self, path: str) -> bool:
        # A shell's /proc/$$/stat, and the link /proc/mounts, spell the same files in other ways.
        tail = re.escape(path.removeprefix("/proc/self").removeprefix("/proc"))
        return bool(re.search(rf"(/proc(/[^/\s\0]+)?|(?=/sys/)){tail}(?![\w/])", self._command_lines))

    @cached_property
    def _command(self) -> Sequence[str]:
        return next((process.argv for process in self._processes if process.executed), ())

    @cached_property
    def _command_lines(self) -> str:
        return "\0".join(word for p in self._processes for word in p.argv if "/proc/" in word or "/sys/" in word)

    @cached_property
    def _pids(self) -> frozenset[str]:
        return frozenset(str(process.pid) for process in self._processes)


def _op(event: Event) -> str:
    if event.error:
        return "miss"
    return "write" if event.target else {Op.READ: "read", Op.LIST: "enumerate"}.get(event.op, "probe")
