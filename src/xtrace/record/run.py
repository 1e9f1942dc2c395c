"""A recorded run: what the recorder makes of a trace."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import BinaryIO, NamedTuple

from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset
from xtrace.model.reasons import Reason
from xtrace.trace.events import Process, State
from xtrace.trace.spool import printed_to


class Access(NamedTuple):
    """One thing that one process did, at its first occurrence."""

    process: int
    """An index into `Run.processes`."""
    op: str
    """A pathset kind; or exec, write, create, mkdir, link, rename, delete, chmod, chown, utime, xattr; or socket,
    descriptor, clock, cwd, uname."""
    path: str
    """Rooted and resolved. For a socket it is the address."""


class Obstacle(NamedTuple):
    """Why a run cannot be stored."""

    reason: Reason | str
    """Plain text only in a run that was loaded from a file, which may name reasons that this version lacks."""
    detail: str
    process: int | None = None


class Effect(NamedTuple):
    """How an output came to be, as far as replay must know."""

    in_place: bool = False
    """Opened and written, not replaced: a file that is already there keeps its mode."""
    mode_set: bool = False
    times_set: bool = False
    created_mode: int | None = None
    """For a file written in place: the mode that it gets if it is not there."""
    mode_seen: int | None = None
    """For a file written in place and then looked at: the permission bits that it had once it was opened."""
    appended: bool = False
    """The command appended to a file that it did not start afresh."""


class Lock(NamedTuple):
    """Something that the command took so as to keep others out. A replay must take it too."""

    path: str
    is_name: bool
    """The command made the path exclusively and removed it again. Otherwise it locked the file that is there."""


class Source(StrEnum):
    """Where a program can get a value that differs from one run to the next."""

    CLOCK = "clock"
    DATE = "date"
    """The wall clock, broken down into a date by the C library."""
    TIMER = "timer"
    """Any clock but the wall clock."""
    RANDOM = "random"


@dataclass
class Obtained:
    """What a run obtained of the clock, of chance and of file times, less what the tool rules waive."""

    amounts: Counter[str] = field(default_factory=Counter)
    """By `Source`: the number of random bytes, and 1 for a clock. Unless it is empty, the result needs confirming."""
    sources: dict[Source, int] = field(default_factory=dict)
    """The first process that used each source."""
    drawers: set[int] = field(default_factory=set)
    """The processes that drew random bytes."""
    draws: Sequence[bytes] = ()
    has_waived_clock: bool = False
    code: frozenset[str] | None = None
    """The rooted paths of the programs and scripts that ran. None if any input may have become code."""
    inline_code: list[str] = field(default_factory=list)
    """Arguments that may be scripts, as that of `python -c` is."""
    timed_inputs: list[str] = field(default_factory=list)
    """Inputs that are not stamped, though a program was told their mtime."""
    saw_own_times: bool = False
    """A program was told the mtime of a file made in the run, which is as good as reading the clock."""
    zone_offset: int = 0
    # The search of the result fills in the rest.
    is_searched: bool = False
    shown_time: Obstacle | None = None
    """The obstacle for a result that holds the time of its run."""
    years_shown: set[int] = field(default_factory=set)
    """Those of the timed inputs whose digits are somewhere in the result."""
    doubt: str = ""
    """Why a confirmation with other inputs does not do for this result."""
    valid_until: int = 0
    """In seconds: the end of the day, month or year that the result names. 0 means for ever."""

    def limit_validity(self, until: int) -> None:
        self.valid_until = min(filter(None, (self.valid_until, until)), default=0)


class EnvironmentWalk(NamedTuple):
    """What the search for ambient variables needs to know of a run that walked its environment."""

    texts: Sequence[str]
    """The real paths of the inputs that may name one."""
    searches: Sequence[str]
    """Those of the pathset, should PATH turn out not to count."""
    is_narrowable: bool
    """False if all but the volatile variables count, whatever the search finds."""


@dataclass(repr=False)
class Run:
    """One finished execution of a command: its processes, accesses, pathset and obstacles to caching."""

    context: Context
    returncode: int
    """As in `subprocess`: negative for death by a signal."""
    processes: Sequence[Process]
    accesses: Sequence[Access]
    pathset: Pathset
    incomplete: Sequence[str]
    """What the tracer could not follow. Each is also an obstacle."""
    obstacles: Sequence[Obstacle]
    before: Mapping[str, State]
    """For the rooted path of each entry and output that existed: its state as the command found it."""
    effects: Mapping[str, Effect]
    """For the rooted path of each output."""
    knows_location: bool
    """A program without a rule learned where a root really is."""
    started_ns: int
    ended_ns: int
    output: BinaryIO | None = None
    """The captured stdout and stderr, as a spool. None when they were not captured."""
    sees_streams: bool = True
    """A program without a rule ran, which may have asked what its inherited descriptors are."""
    temporaries: Sequence[str] = ()
    """Rooted paths that the command made and removed. With any of them in place it would have ended otherwise."""
    sole_stream: int = 0
    """1 or 2, if all that the command printed is known to be meant for that descriptor."""
    left_stdin_alone: bool = False
    used_null: bool = False
    """The command read or copied a descriptor on /dev/null, which may have been an inherited one."""
    compares_times: bool = False
    """A program ran that is known to use the times of files."""
    ordered: frozenset[str] = frozenset()
    """The rooted paths of the stamped entries whose times were only compared with those of other files."""
    logs: Sequence[str] = ()
    """Rooted outputs whose content may differ between runs that count as giving the same result."""
    tool_caches: Sequence[str] = ()
    """The rooted paths of the tools' own caches that the command wrote to."""
    obtained: Obtained = field(default_factory=Obtained)
    locks: Sequence[Lock] = ()
    walk: EnvironmentWalk | None = None
    """None once it has been searched."""

    @property
    def needs_confirming(self) -> bool:
        """The run obtained the time or random bytes. Serve its result only after a later run has given the same."""
        return bool(self.obtained.amounts)

    def __repr__(self) -> str:
        return (
            f"<Run of {list(self.context.action.argv)}: status {self.returncode}, {len(self.pathset.entries)} entries>"
        )

    @property
    def stdout(self) -> bytes:
        return self._captured(1)

    @property
    def stderr(self) -> bytes:
        return self._captured(2)

    def _captured(self, descriptor: int) -> bytes:
        if self.output is None:
            raise XtraceError("the output of this run was not captured")
        return b"".join(printed_to(descriptor, self.output))
