"""A recorded run: what the recorder makes of a trace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from xtrace.model.pathset import Pathset
from xtrace.record.context import Context
from xtrace.trace.events import Process, State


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

    reason: str
    """A row of the table of reasons."""
    detail: str
    process: int | None = None


class Effect(NamedTuple):
    """How an output came to be, as far as replay must know."""

    in_place: bool = False
    """Opened and written, not replaced: a file that is already there keeps its mode."""
    mode_set: bool = False
    times_set: bool = False


@dataclass
class Run:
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
    """For the rooted path of each entry that existed: its state as the command found it."""
    effects: Mapping[str, Effect]
    """For the rooted path of each output."""
    knows_location: bool
    """A program without a rule learned where a root really is."""
    started_ns: int
    ended_ns: int
    output: BinaryIO | None = None
    """The captured stdout and stderr, as a spool. None when they were not captured."""
