"""The build record: the steps of a build, and which step wrote what another read.

Stored, it is lines of JSON: a header, and then two for each step, of which the second is its entries.
"""

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

from xtrace.build.text_pool import SharedText, TextPool
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Output, OutputKind, Pathset
from xtrace.record.step_summary import decode_entries
from xtrace.record.summary_file import load_summary

FORMAT, VERSION = "xtrace-build", 1

_SYSTEM_FOLDERS = ("/usr/", "/lib", "/bin/", "/sbin/", "/etc/", "/nix/store/", "/proc/", "/sys/")


def is_system_path(rooted: str) -> bool:
    """Does the path belong to the system, so that no build is expected to make it?"""
    return rooted.startswith(_SYSTEM_FOLDERS) and not rooted.startswith("/usr/local/")


@dataclass(frozen=True)
class Step:
    """One program that a build started, with all that it started in turn, and how the cache treated it."""

    id: int
    parent: int
    """The id of the step that started this one, or 0."""
    argv: Sequence[str]
    program: str
    """The path given to exec. For a script, `argv` begins with its interpreter instead."""
    cwd: str
    outcome: str
    """hit, miss, uncacheable; or covered, if an enclosing step hit."""
    started_ns: int
    ended_ns: int
    duration_ns: int
    """How long it takes when it runs."""
    reason: str = ""
    weak: str | None = None
    strong: str | None = None
    is_leaf: bool = False
    outputs: Sequence[Output] = ()
    explanation: str = ""
    warnings: Sequence[str] = ()
    umask: int = 0
    streams: Sequence[str] = ()
    """The kinds of its stdin, stdout and stderr, and then the numbers of its other descriptors."""
    environment: str = field(default="", repr=False)
    """As `EnvironmentCipher` encrypts it."""
    seen: Mapping[str, str] = field(default_factory=dict, repr=False)
    """What each entry pinned, but for misses and the system's files: "MODE STAMP CONTENT"."""
    is_foreign: bool = False
    """It is known only from a remote's record."""
    is_primed: bool = False
    """It hit what its speculative run had stored."""
    is_remote: bool = False
    """It hit a result that had to be fetched from a remote."""
    covered_count: int = 0
    """How many steps a hit covered that are only in the record beside its result."""
    entries: str | SharedText = field(default="{}", repr=False)
    """As text: a build has millions, and few are ever looked at."""

    @property
    def was_replayed(self) -> bool:
        return self.outcome in ("hit", "covered")

    @property
    def pathset(self) -> Pathset:
        """The pathset of the step with all that it started."""
        return Pathset(decode_entries(str(self.entries)), tuple(self.outputs))

    def head(self) -> str:
        return json.dumps({name: getattr(self, name) for name in _HEAD_FIELDS}, separators=(",", ":"))

    @classmethod
    def parse(cls, head: str, entries: str, pool: TextPool) -> "Step":
        known = {name: value for name, value in json.loads(head).items() if name in _HEAD_FIELDS}
        known["outputs"] = [Output(path, OutputKind(kind)) for path, kind in known["outputs"]]
        if isinstance(known["argv"], list):  # Anything else is left for the checks of a remote's record to find.
            known["argv"] = pool.strings(known["argv"])
        known["seen"] = pool.mapping(known.get("seen", {}))
        (known["environment"],) = pool.strings([known.get("environment", "")])
        return cls(**known, entries=pool.text(entries))


_HEAD_FIELDS = tuple(each.name for each in fields(Step) if each.name != "entries")


def summary_of_dropped(step: int, parent: int) -> str:
    """For a step that proved too quick to be one. The steps inside it go to its parent."""
    return json.dumps([step, parent])


class Counts(NamedTuple):
    """The numbers of a build's steps."""

    total: int
    hit: int
    primed: int = 0


@dataclass(frozen=True)
class BuildRecord:
    """All the steps of one build."""

    steps: Sequence[Step]
    """In the order that they started, so each comes after its parent."""
    roots: Mapping[str, str]

    @classmethod
    def of_summaries(cls, summaries: Iterable[str], roots: Mapping[str, str]) -> "BuildRecord":
        steps, dropped, pool = [], dict[int, int](), TextPool()
        for head, *rest in (summary.split("\n") for summary in map(load_summary, summaries)):
            if rest:
                steps.append(Step.parse(head, rest[0], pool))
            else:
                dropped.update([json.loads(head)])
        known = {0, *(step.id for step in steps)}

        def with_known_parent(step: Step) -> Step:
            parent = step.parent
            while parent not in known:
                parent = dropped.get(parent, 0)
            return step if parent == step.parent else replace(step, parent=parent)

        return cls(sorted(map(with_known_parent, steps), key=lambda step: step.id), roots)

    @property
    def counts(self) -> Counts:
        covered_count = sum(step.covered_count for step in self.steps)
        hits = sum(step.was_replayed for step in self.steps)
        return Counts(len(self.steps) + covered_count, hits + covered_count, sum(step.is_primed for step in self.steps))

    @property
    def remote_hits(self) -> int:
        """How many steps hit in a remote. A covered step counts as the hit that covered it does."""
        remote: set[int] = set()
        for step in self.steps:
            if step.parent in remote if step.outcome == "covered" else step.is_remote:
                remote.add(step.id)
        return len(remote) + sum(step.covered_count for step in self.steps if step.id in remote)

    @property
    def saved_ns(self) -> int:
        """The time that hits saved, summed over steps, however many of them would have run at once."""
        return sum(max(0, s.duration_ns - (s.ended_ns - s.started_ns)) for s in self.steps if s.outcome == "hit")

    def moved_to(self, roots: Mapping[str, str]) -> "BuildRecord":
        """This record as it would have been in another checkout."""
        moves = [(old, roots[name]) for name, old in self.roots.items() if roots.get(name, old) != old and old != "/"]

        def move(text: str) -> str:
            return next((text.replace(old, new) for old, new in sorted(moves, reverse=True) if old in text), text)

        if not moves:
            return self
        steps = [replace(s, argv=list(map(move, s.argv)), program=move(s.program), cwd=move(s.cwd)) for s in self.steps]
        return BuildRecord(steps, roots)

    def lines(self) -> Iterator[str]:
        yield json.dumps({"format": FORMAT, "version": VERSION, "roots": self.roots})
        for step in self.steps:
            yield step.head()
            yield str(step.entries)

    @classmethod
    def from_lines(cls, lines: Iterator[str], pool: TextPool) -> "BuildRecord":
        try:
            header = json.loads(next(lines, ""))
            if (header["format"], header["version"]) != (FORMAT, VERSION):
                raise XtraceError(f"the list of steps has version {header['version']}; this xtrace reads {VERSION}")
            return cls([Step.parse(*pair, pool) for pair in zip(lines, lines, strict=True)], header["roots"])
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise XtraceError(f"the list of steps is damaged: {error!r}") from None
