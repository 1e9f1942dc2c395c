"""What the tracer reports. The numbers mirror csrc/shared/event.h."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Final, NamedTuple

from xtrace.model.action import Descriptor


class Op:
    """The kinds of event. They are plain integers, since an enum's member lookup is slow in the recorder's loop.

    A path is absolute but spelled as the program gave it: it may hold links, `.`, `..`, `//` and a final slash.
    """

    # Lookups, logged after the call.
    READ: Final = 1  # Opened for reading. `mode` tells a file from a folder, FIFO or device.
    STAT: Final = 2  # By path, or an open with O_PATH. See FSTAT for an open file.
    PROBE: Final = 3  # access, chdir, statfs, inotify watches
    READLINK: Final = 4  # EINVAL means that it exists and is no link.
    LIST: Final = 5  # getdents; the path is real
    GET_XATTR: Final = 6  # `text` is the name, empty for a listing
    EXEC: Final = 7  # An attempt, or an interpreter that it needs. No error means that the kernel reads the file.

    # Changes, logged before the call and whether or not they succeed. Each has a `target`.
    WRITE: Final = 16  # Opened for writing, or with O_CREAT or O_TRUNC. `truncate` is a WRITE too.
    MKDIR: Final = 17
    MKNOD: Final = 18
    SYMLINK: Final = 19  # `text` is the link's content
    LINK: Final = 20  # has a `source`
    RENAME: Final = 21  # has a `source`
    UNLINK: Final = 22
    RMDIR: Final = 23
    CHMOD: Final = 24
    CHOWN: Final = 25
    UTIME: Final = 26
    SET_XATTR: Final = 27  # `text` is the name; also removal

    # The rest have no path.
    FD_READ: Final = 32  # Data was read or sought through a descriptor on the file `device`, `inode`.
    FD_WRITE: Final = 33  # In a build, `text` may be what was written, as Latin-1.
    FD_ESCAPE: Final = 34  # It was copied to a number whose use is not watched.
    SOCKET: Final = 35  # `text` is the call, `path` the address: "/abs/path", "@abstract", "host:port" or a family.
    # Its `inode` is the socket. `device` is the protocol and type of a new one, or the type of a netlink request.
    CLOCK: Final = 36  # The present time was formatted.
    GETCWD: Final = 37  # `path` is the answer
    UNAME: Final = 38
    SIGNAL: Final = 39  # `inode` is the pid argument of kill or its kin, as a signed number
    OUTSIDE: Final = 40  # `text` names a call that reaches state outside the file system, such as System V IPC.
    STEP: Final = 42  # In a build: `text` is a summary that stands for the events of a step, or for its replay.

    # What a process obtained besides files. A fork need not repeat what its parent had obtained before it.
    WALL_CLOCK: Final = 44  # Its first read of the time of day. It may come twice.
    TIMER: Final = 45  # The same for any other clock: monotonic, uptime, processor time.
    RANDOM: Final = 46  # `inode` bytes were drawn. `text` is the first 32 in hex, or empty for all after 64 draws.
    FSTAT: Final = 47  # Its first request for the size and times of an open file or folder, `device` and `inode`.
    AFFINITY: Final = 48  # It asked which processors it may use.
    LIMIT: Final = 49  # It asked for the resource limit number `inode`.
    LOCK: Final = 50  # It tried to lock `device`, `inode`, whose real path is `path`. One that WAITS has no `error`.
    GETENV: Final = 51  # It asked for the variable `text`. `mode` is 1 if the program was started with that one set.

    # Under Wine. These are never in a log: trace/wine/ makes them.
    CASE_SEARCH: Final = 58  # The real folder `text` was searched for the last name of `path`, in any letter case.
    REGISTRY: Final = 59  # In the prefix `path`. `text` is a RegistryQuery's key and part, with a NUL between them.
    WINE_OBSTACLE: Final = 60  # `text` says what the process did that no replay could.


class Flag:
    """The bits of `Event.flags`."""

    NOFOLLOW: Final = 1  # A link in the last place is not followed.
    BY_DESCRIPTOR: Final = 2  # The path comes from a descriptor. It is real, or not a path at all: "pipe:[7]".
    CREATE: Final = 4
    EXCLUSIVE: Final = 8  # O_EXCL, RENAME_NOREPLACE, or a LOCK for writing
    TRUNCATE: Final = 16
    APPEND: Final = 32
    READABLE: Final = 64  # A WRITE whose descriptor can read too.
    READ_ONLY: Final = 128  # A WRITE whose descriptor cannot write: O_RDONLY | O_CREAT.
    EXCHANGE: Final = 256
    NOW: Final = 512  # A UTIME that leaves the mtime at the present.
    UNLINKED: Final = 1024  # The file behind the descriptor (for a LINK, the source) has no name: O_TMPFILE, memfd.
    INTERPRETER: Final = 2048  # An EXEC of a `#!` or ELF interpreter.
    KEEPS_MTIME: Final = 4096  # A UTIME that sets the access time alone.
    WAITS: Final = 16384  # A LOCK that waits while another holds the file.
    TEMPORARY_NAME: Final = 32768  # A RANDOM that mkstemp or its kin drew. Only the fast path tells.


class State(NamedTuple):
    """What lstat said of a file, and the content of a link."""

    mode: int
    device: int
    inode: int
    links: int
    size: int
    mtime_ns: int
    ctime_ns: int
    link: str = ""


class Operand(NamedTuple):
    """A file that a change applies to."""

    path: str
    real: str
    """Its path at that moment with no link in it, but for a last one that the call does not follow. Empty if the
    folder did not exist."""
    before: State | None
    """None if nothing was there."""


class Event(NamedTuple):
    """One thing that a process did. Its repeats of a lookup are dropped until some traced process changes a file."""

    op: int
    process: int
    """An index into `Trace.processes`."""
    path: str
    error: int = 0
    flags: int = 0
    mode: int = 0
    """With `device` and `inode`: the file that a successful READ, STAT, EXEC or descriptor event reached.
    For a WRITE with CREATE: the mode that a new file got or would have got, after the umask."""
    device: int = 0
    inode: int = 0
    text: str = ""
    """For a READ, STAT, PROBE or EXEC through /proc, /dev/fd or /dev/std*: the real path that it led to."""
    target: Operand | None = None
    source: Operand | None = None


@dataclass(slots=True)
class Process:
    """One program in one process. An exec starts a new Process under the old one, with the same pid, unless the old
    one is a fork that had not yet run a program of its own. Threads count as their process."""

    index: int
    pid: int
    parent: int | None
    """The parent's pid."""
    parent_index: int | None
    argv: tuple[str, ...]
    cwd: str
    executable: str
    """The real path of the binary. For a script that is its interpreter."""
    started_ns: int
    ended_ns: int | None = None
    returncode: int | None = None
    executed: bool = False
    """False for a fork that still runs its parent's program."""
    clock_watched: bool = False
    """Formatting the time would give a CLOCK event. Not so in static programs, or on the ptrace backend."""
    # The rest serves the recorder alone, and is not kept in a trace file.
    circumstances_watched: bool = field(default=False, compare=False)
    """Each kind of clock read and each draw would give an event. Not so on the preload backend."""
    environment_watched: bool = field(default=False, compare=False)
    """Each variable that it asked for gave a GETENV event, and only `imports_environ` can have seen the others.
    Not so in static, musl and Go programs, on the ptrace backend, or after a read of /proc/PID/environ."""
    imports_environ: tuple[str, ...] = field(default=(), compare=False)
    """The real paths of its program and libraries, other than the C library, that refer to `environ`."""

    @property
    def walks_environment(self) -> bool:
        """May it have seen variables that it did not ask for by name? A use of main's third argument is not noticed."""
        return not self.environment_watched or bool(self.imports_environ)


@dataclass
class Trace:
    """All that the tracer saw of one command or step."""

    backend: str
    processes: list[Process]
    events: Iterable[Event]
    """In order. It can be iterated again, and is decoded anew each time to keep a large trace small."""
    changes: Iterable[Event]
    """The events that are changes or steps."""
    descriptors: tuple[Descriptor, ...]
    """What the command really inherited. When output is captured, 1 and 2 are the capturing pipes or terminals."""
    returncode: int
    started_ns: int
    """By the wall clock. When output is captured, the command starts only after the file systems' clock has
    passed this time, so a file changed during the run has a later ctime."""
    ended_ns: int
    interrupted: bool = False
    """A signal arrived from outside, or captured output could not be delivered or kept."""
    survivors: bool = False
    incomplete: list[str] = field(default_factory=list)
    steps: list[str] | None = None
    """For a build whose steps were followed: what was said of each one, at any depth, as it ended."""
    sole_stream: int = 0
    """1 or 2, if processes wrote to that descriptor, never to the other, and copied neither."""
    undecoded_paths: bytes | None = None
    """If `events` has been left undecoded: the paths and texts of all but the changes, with NULs between them."""
    left_stdin_alone: bool = False
    """No process read or copied descriptor 0, or gave it to fstat. Not known in a build."""
