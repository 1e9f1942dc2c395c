"""What can become of a speculative action."""

from enum import StrEnum
from typing import NamedTuple

from xtrace.model.digest import Digest
from xtrace.model.errors import XtraceError


class ActionStatus(StrEnum):
    """How far a speculative action got."""

    UNRESOLVED = "unresolved"
    ENVIRONMENT_CHANGED = "environment-changed"
    NOT_REACHED = "not-reached"
    WOULD_HIT = "would-hit"
    OVERTAKEN = "overtaken"
    """Its real step began first."""
    STARTED = "started"
    """It stays at that if it fails or is cancelled."""
    STORED = "stored"

    @property
    def is_resolved(self) -> bool:
        return self.has_run or self in (ActionStatus.WOULD_HIT, ActionStatus.OVERTAKEN)

    @property
    def has_run(self) -> bool:
        return self in (ActionStatus.STARTED, ActionStatus.STORED)


class ActionOutcome(NamedTuple):
    """What became of one speculative action."""

    status: ActionStatus
    weak: Digest = ""
    strong: Digest = ""
    """Under which its result is stored."""
    is_remote: bool = False
    error: str = ""
    """What ended it early. The user is not told, since the build is not affected."""


class Unresolved(XtraceError):
    """An input of a speculative action cannot be provided."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} cannot be provided")


class Wasted(XtraceError):
    """The run failed, was cancelled, or may have gone otherwise than the real step's would."""
