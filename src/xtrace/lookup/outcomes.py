"""What a lookup and an attempt to store come to."""

import json
from bisect import insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import BinaryIO, Literal, NamedTuple

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.confirm.experiments import Experiment
from xtrace.lookup.confirm.trials import Trial
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.searches import entries_along_path, with_searches_unfolded
from xtrace.lookup.observe.originals import Originals
from xtrace.lookup.result import Result
from xtrace.model.context import Context
from xtrace.model.digest import Digest
from xtrace.model.pathset import Entry, Output, PathsByKind, Pathset
from xtrace.record.run import Run
from xtrace.trace.spool import printed_to


class CacheReport(NamedTuple):
    """The fields of `--result`, and what the history must keep for `explain`."""

    outcome: str
    reason: str
    weak: Digest
    strong: Digest | None
    candidates: int
    explanation: str


@dataclass(frozen=True)
class Miss:
    """The answer that no stored result fits. It is falsy, and holds all that storing needs from before the run."""

    reason: str
    weak: Digest
    candidates: int = 0
    """How many pathsets were examined."""
    phase: str = ""
    changes: Sequence[str] = ()
    destination: Digest | None = field(default=None, repr=False)
    """The fingerprint that a new pathset goes under, if it is not `weak`."""
    expected: Digest | None = field(default=None, repr=False)
    """The strong fingerprint of the result that is being verified or confirmed."""
    is_to_confirm: bool = field(default=False, repr=False)
    witnesses: Sequence[Experiment] = field(default=(), repr=False)
    """Runs that `xtrace confirm` made with the same inputs."""
    originals: Originals = field(default_factory=lambda: Originals({}, {}), repr=False)

    def __bool__(self) -> Literal[False]:
        return False

    @property
    def state(self) -> str:
        """The miss as ASCII text, for a `store` in another process."""
        return json.dumps(vars(self), separators=(",", ":"))

    @classmethod
    def from_state(cls, state: str) -> "Miss":
        fields = json.loads(state)
        witnesses = [Experiment(*each) for each in fields["witnesses"]]
        return cls(**fields | {"originals": Originals(*fields["originals"]), "witnesses": witnesses})


@dataclass(frozen=True)
class Stored:
    """The outcome of `Cache.store`. It is truthy if the run was stored; if not, `reason` says why."""

    stored: bool
    reason: str
    report: CacheReport = field(repr=False)
    differences: Sequence[str] = ()
    """When verifying: how this run differed from the stored one."""
    pins: Sequence[str] = field(default=(), repr=False)
    """What each of the pathset's entries pinned."""
    trial: Trial | None = field(default=None, repr=False)

    @property
    def is_served(self) -> bool:
        """Will a lookup hit? Not if the result is not stored, or waits for a second run to confirm it."""
        return self.stored and (not self.trial or self.trial.is_served(self.trial.started_ns))

    def __bool__(self) -> bool:
        return self.stored


class Found(NamedTuple):
    """A stored result whose strong fingerprint matches the disk, with the pathset that led to it."""

    strong: Digest
    candidate: Candidate
    result: Result
    resumed: bool = False
    """A process that has since died checked this replay and began it."""
    pins: Sequence[str] = ()
    is_remote: bool = False
    """The local store did not have it."""


class Restorer(NamedTuple):
    """What a hit asks of its cache."""

    replay: Callable[[Callable[[], bool]], BinaryIO | Miss | None]
    run_instead: Callable[[Miss], Run]
    explanation: Callable[[], str]


class Hit:
    """A stored result that fits. Nothing on the disk changes until it is restored."""

    def __init__(self, weak: Digest, found: Found, context: Context, candidates: int, restorer: Restorer) -> None:
        self.weak = weak
        self.strong = found.strong
        self.candidates = candidates
        self.is_remote = found.is_remote
        self.returncode = found.result.returncode
        self.duration_ns = found.result.duration_ns
        """How long the command took when it was run."""
        self.spool: BinaryIO | None = None
        """After restoring: stdout and stderr in order, if the command printed anything."""
        self.candidate, self.pins, self.result = found.candidate, found.pins, found.result
        self._context, self._restorer = context, restorer

    def restore(self) -> None:
        """Put the outputs in place, and print nothing. If the result was lost since the lookup, run the command."""
        if (miss := self.try_restore()) is not None:
            run = self._restorer.run_instead(miss)
            self.returncode, self.spool = run.returncode, run.output

    def try_restore(self, is_wanted: Callable[[], bool] = lambda: True) -> Miss | None:
        """Like `restore`, but leaves it to the caller to run the command after a miss.

        Nothing more is written once `is_wanted` is false, as it is when the user has stopped the command.
        """
        replayed = self._restorer.replay(is_wanted)
        if isinstance(replayed, Miss):
            return replayed
        self.spool = replayed
        return None

    @cached_property
    def entries(self) -> tuple[Entry, ...]:
        """The candidate's entries, and the places along this PATH that a run would have tried."""
        return with_searches_unfolded(self.candidate, self._context)

    def paths_by_kind(self) -> PathsByKind:
        """The same as `entries`, without the cost of an object for each."""
        groups = self.candidate.paths_by_kind()
        for path, kind, stamped in entries_along_path(self.candidate, self._context):
            insort(groups.setdefault((kind, stamped), []), path)
        return groups

    @property
    def outputs(self) -> tuple[Output, ...]:
        return tuple([Output(output.path, output.kind) for output in self.result.outputs])

    @property
    def pathset(self) -> Pathset:
        candidate = self.candidate
        located = Facts.LOCATION in candidate.facts
        return Pathset(self.entries, self.outputs, located, candidate.variables, candidate.searches)

    @property
    def stdout(self) -> bytes:
        return self._printed(1)

    @property
    def stderr(self) -> bytes:
        return self._printed(2)

    @property
    def report(self) -> CacheReport:
        return CacheReport("hit", "", self.weak, self.strong, self.candidates, self._restorer.explanation())

    def _printed(self, descriptor: int) -> bytes:
        return b"".join(printed_to(descriptor, self.spool)) if self.spool else b""
