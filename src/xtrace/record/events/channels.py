"""Ways in and out of a command other than files: descriptors, devices, FIFOs, sockets, signals and the clock."""

import errno
import os
import re
from collections.abc import Iterable, Mapping
from functools import cached_property
from stat import S_IFIFO, S_IFSOCK, S_ISCHR, S_ISREG

from xtrace.model.action import Descriptor
from xtrace.model.host import IMPLICIT_LIMITS
from xtrace.model.reasons import Reason
from xtrace.record.events.observations import Observations
from xtrace.record.fs.tree import PathNode
from xtrace.record.run import Source
from xtrace.tools.programs import ProgramKind, program_name, programs_of
from xtrace.tools.rules import Trait
from xtrace.trace.events import Event, Flag, Op, Trace

HARMLESS_DEVICES = ("/dev/full", "/dev/null", "/dev/zero")
_FRONT_ENDS = programs_of(ProgramKind.FRONT_END)
_RANDOM_DEVICES = ("/dev/random", "/dev/urandom")
# How much is read from a device is not seen, so each open counts as a draw of this many bytes.
_UNSEEN_DRAW = 1 << 12
_JOBSERVER = re.compile(r"--jobserver-(?:auth|fds)=(?:(\d+),(\d+)|fifo:(\S+))")


def is_absent_socket(event: Event) -> bool:
    """Is this a connect to a socket that does not exist?

    The C library tries nscd's socket before it reads /etc/passwd.
    """
    return event.text == "connect" and event.path.startswith("/") and event.error in (errno.ENOENT, errno.ENOTDIR)


def jobserver_numbers(descriptors: Iterable[Descriptor], flags: str) -> set[int]:
    """The descriptors of make's jobserver.

    make leaves its flags set for commands to which it does not hand the jobserver, and they reuse its numbers.
    """
    pairs = [(int(reading), int(writing)) for reading, writing, path in _JOBSERVER.findall(flags) if not path]
    if not pairs:
        return set()
    files = {each.number: (each.device, each.inode) for each in descriptors if not S_ISREG(each.mode)}
    no_jobserver = {None, *map(files.get, range(3))}
    ends = (pair for pair in pairs if files.get(pair[0]) == files.get(pair[1]))
    return {number for pair in ends for number in pair if files.get(number) not in no_jobserver}


class Channels:
    """The handler for events on descriptors, devices, FIFOs and signals, most of which are obstacles."""

    def __init__(self, trace: Trace, env: Mapping[str, str], observed: Observations) -> None:
        self._trace, self._observed = trace, observed
        # A step's output is replayed unseen, and a terminal can be opened by another name.
        is_unseen = trace.steps or any(each.terminal and each.number for each in trace.descriptors)
        self.sole_stream = 0 if is_unseen else trace.sole_stream
        self.left_stdin_alone = trace.left_stdin_alone
        flags = f"{env.get('MAKEFLAGS', '')} {env.get('CARGO_MAKEFLAGS', '')}"
        self.jobserver_paths = {os.path.realpath(path) for _, _, path in _JOBSERVER.findall(flags) if path}
        jobserver = jobserver_numbers(trace.descriptors, flags)
        self._inherited: dict[tuple[int, int], set[int]] = {}
        self._null: tuple[int, int] | None = None
        self._is_under_make = "MAKEFLAGS" in env
        self.used_null = False
        """The command used /dev/null, perhaps through an inherited descriptor that may differ another time."""
        for descriptor in trace.descriptors:
            if descriptor.is_null and descriptor.number not in (1, 2):
                self._null = descriptor.device, descriptor.inode
            if not descriptor.is_null and descriptor.number not in jobserver:
                self._inherited.setdefault((descriptor.device, descriptor.inode), set()).add(descriptor.number)

    @property
    def inherits_null(self) -> bool:
        return self._null is not None

    def apply(self, event: Event) -> None:
        process, observed = event.process, self._observed
        match event.op:
            case Op.FD_READ | Op.FD_WRITE | Op.FD_ESCAPE:
                inherited = self.use_inherited(event, event.device, event.inode)
                if not inherited and event.op == Op.FD_READ and S_ISREG(event.mode):
                    observed.redirected[process].add(event.inode)
            case Op.GETCWD:
                observed.accesses.add(process, "cwd", event.path)
                observed.told_places.add((process, event.path))
            case Op.UNAME:
                observed.accesses.add(process, "uname", "")
                observed.asked_host.add(process)
            case Op.CLOCK:
                observed.accesses.add(process, "clock", "")
                observed.readings.append((process, Source.DATE, 1))
            case Op.WALL_CLOCK | Op.TIMER:
                observed.readings.append((process, Source.CLOCK if event.op == Op.WALL_CLOCK else Source.TIMER, 1))
            case Op.RANDOM if event.flags & Flag.TEMPORARY_NAME:
                observed.drew_names.add(process)
            case Op.RANDOM:
                observed.readings.append((process, Source.RANDOM, event.inode))
                observed.draws.append((process, bytes.fromhex(event.text)))
            case Op.FSTAT:
                observed.used_fstat.add(process)
            case Op.AFFINITY:
                observed.asked_affinity.add(process)
            case Op.LIMIT:
                if event.inode not in IMPLICIT_LIMITS:
                    observed.asked_limits.add(process)
            case Op.LOCK:
                if event.error in (errno.EAGAIN, errno.EACCES, errno.EINTR):
                    observed.add_obstacle(Reason.OUTSIDE, process, "found the lock on {} taken", event.path or "a file")
                elif not event.error and not self.use_inherited(event, event.device, event.inode):
                    observed.locked.add(event.path)
            case Op.SIGNAL:
                if abs(event.inode) not in self._pids:
                    observed.add_obstacle(Reason.SIGNAL, process, "sent a signal outside the command")
            case Op.GETENV:
                observed.asked_variables[process].add(event.text)
            case _:
                observed.add_obstacle(Reason.OUTSIDE, process, f"called {event.text}")

    def use_inherited(self, event: Event, device: int, inode: int) -> bool:
        """Is this file one that the command inherited? If so, record the use."""
        numbers = self._inherited.get((device, inode))
        if not numbers:
            if (device, inode) == self._null and event.op != Op.FD_WRITE and not self._compiles_null(event):
                self._use_null(event)
            return False
        is_output = 1 in numbers or 2 in numbers
        if is_output and event.op != Op.FD_WRITE:
            self.sole_stream = 0
        may_read = event.op in (Op.FD_READ, Op.READ) and 0 in numbers
        changes_file = event.target is not None and event.op != Op.WRITE
        if changes_file or may_read or not is_output:
            number = min(numbers)
            self._observed.accesses.add(event.process, "descriptor", str(number))
            if number:
                self._observed.add_obstacle(Reason.DESCRIPTOR, event.process, f"used the inherited descriptor {number}")
            else:
                self._observed.add_obstacle(Reason.STDIN, event.process, "used the standard input")
        return True

    def _compiles_null(self, event: Event) -> bool:
        """Is this a compiler reading /dev/null by name, and not as its stdin?

        A probe for a flag compiles /dev/null. A compiler reads its stdin only if it is given `-`.
        """
        process = self._trace.processes[event.process]
        if event.op != Op.FD_READ or program_name(process.executable) not in _FRONT_ENDS:
            return False
        return "/dev/null" in process.argv and not any(word == "-" or word[:1] == "@" for word in process.argv)

    def _use_null(self, event: Event) -> None:
        self.used_null = True
        # Under make the fingerprint takes a pipe for /dev/null, since a parallel make hands out either at random.
        if self._is_under_make and event.op != Op.FD_ESCAPE:
            self._observed.add_obstacle(Reason.STDIN, event.process, "used /dev/null, which may be the standard input")

    def ask_name(self, process: int, number: int) -> None:
        """Note that a process asked which file a descriptor is. No fingerprint holds the name of an inherited file."""
        if any(descriptor.number == number and S_ISREG(descriptor.mode) for descriptor in self._trace.descriptors):
            self._observed.add_obstacle(
                Reason.DESCRIPTOR, process, f"asked which file the inherited descriptor {number} is"
            )

    def open_special(self, process: int, node: PathNode, kind: int, flags: int = 0) -> None:
        """Handle the opening of anything but a regular file or a folder."""
        path, add_obstacle = node.path, self._observed.add_obstacle
        if path in HARMLESS_DEVICES or path in self.jobserver_paths or (kind == S_IFIFO and node.produced):
            return
        if path in _RANDOM_DEVICES:
            self._observed.readings.append((process, Source.RANDOM, _UNSEEN_DRAW))
            self._observed.opened_random_device.add(process)
        elif path == "/dev/tty" or path.startswith("/dev/pts/"):
            is_bare = flags & (Flag.READABLE | Flag.CREATE) == Flag.READABLE  # No redirection of a shell opens it so.
            add_obstacle(
                Reason.DEVICE, process, "opened the terminal {}", path, Trait.IGNORES_TERMINAL if is_bare else None
            )
        else:
            add_obstacle(
                {S_IFIFO: Reason.FIFO, S_IFSOCK: Reason.SOCKET}.get(kind, Reason.DEVICE), process, "opened {}", path
            )

    def is_output_terminal(self, node: PathNode) -> bool:
        """Is this the terminal of stdout or stderr?

        Node.js opens that again, by a name that differs from run to run.
        """
        state = node.before
        numbers = self._inherited.get((state.device, state.inode)) if state and S_ISCHR(state.mode) else None
        return bool(numbers and numbers <= {1, 2})

    @cached_property
    def _pids(self) -> frozenset[int]:
        return frozenset(process.pid for process in self._trace.processes)
