"""What a build's supervisor asks about a program, as it starts and as it ends. See csrc/steps/steps.h."""

from collections.abc import Sequence
from enum import StrEnum
from typing import BinaryIO, NamedTuple

from xtrace.model.action import Descriptor
from xtrace.model.host import Host


class StepRun(NamedTuple):
    """What the supervisor measured of a step that ran."""

    number: int
    """How many steps of the build had hit or begun to run before it."""
    inner_count: int
    own_ns: int
    """Its time, less that of its lookup and of the steps inside it."""


class StepRequest(NamedTuple):
    """A program of a build that is held at its exec or its exit, as a STEP_START or STEP_END describes it."""

    id: int
    """Grows with each step of a build."""
    parent: int
    """The enclosing step's id, or 0."""
    started_ns: int
    program: str
    """The path given to exec."""
    executable: str
    """The real path of the binary. For a script that is its interpreter, which also leads `argv`."""
    argv: list[str]
    env: dict[str, str]
    cwd: str
    umask: int
    descriptors: tuple[Descriptor, ...]
    host: Host
    miss_state: str | None
    """In a STEP_END, the `StepAnswer.miss_state` that the step's start was answered with."""
    run: StepRun | None = None
    """In a STEP_END."""


class StepVerdict(StrEnum):
    """What the supervisor is to do with a program that it holds."""

    SKIP = "skip"
    """Run it, but not as a step."""
    NEVER = "never"
    """Do not ask about this executable again."""
    RUN = "run"
    LEAF = "leaf"
    """Run it, and do not ask about the programs that it starts."""
    HIT = "hit"
    DONE = "done"
    """The answer to a STEP_END."""


class StepAnswer(NamedTuple):
    """What to do about a step. Its warnings travel in its record, and are printed at the build's end."""

    verdict: StepVerdict
    miss_state: str = ""
    """The `Miss.state` of the step's lookup, which comes back at its end."""
    record: str = ""
    """ASCII text for the log, which comes back in `Trace.steps`."""
    stands_for_events: bool = False
    """Enclosing steps take the record's summary instead of the step's events."""
    kept_folders: Sequence[str] = ()
    """The real paths of the folders that it made. The events of making them stay beside the summary."""
    spool: BinaryIO | None = None
    returncode: int = 0
    """What a step that hit exits with."""
