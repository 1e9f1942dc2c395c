"""What a step of a build did, in the form that an enclosing run takes in place of the step's events.

As text it is three lines: one that is the build's own, the entries, and the rest. Each reader parses only its line.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from xtrace.model.pathset import Entry, Kind, OutputKind, PathsByKind
from xtrace.record.run import Effect, Lock
from xtrace.trace.events import State

STAMPED = "+"


class StepOutput(NamedTuple):
    """One output of a step, with the state that it replaced."""

    path: str
    kind: OutputKind
    before: State | None
    mode: int
    """With the type bits. 0 if it was deleted."""
    link: str
    effect: Effect
    times_from: str
    """The path at which the step found it, if it still has the mtime that it had there."""


class StepEffects(NamedTuple):
    """The last line of a summary: what the step changed, and what it depended on beside its entries."""

    outputs: Sequence[StepOutput]
    temporaries: Sequence[str]
    located: bool
    sees_streams: bool
    used_null: bool
    locks: Sequence[Lock]
    obtained: Mapping[str, int]
    """What it obtained of the clock and of chance, if its result was served on trust and not confirmed."""
    valid_until: int
    variables: Sequence[str] | None = None
    searches: Sequence[str] = ()
    ordered: Sequence[str] = ()
    """As in a Run."""


def group_entries(entries: Iterable[Entry]) -> PathsByKind:
    groups: PathsByKind = {}
    for path, kind, stamped in entries:
        groups.setdefault((kind, stamped), []).append(path)
    return groups


def encode_groups(groups: PathsByKind) -> str:
    """Entries as JSON. Paths are grouped by kind, so that a reader can drop those it has met before a set at a time."""
    named = {kind + STAMPED * stamped: paths for (kind, stamped), paths in groups.items()}
    return json.dumps(named, separators=(",", ":"))


def parse_group(group: str) -> tuple[Kind, bool]:
    return Kind(group.removesuffix(STAMPED)), group.endswith(STAMPED)


def decode_entries(line: str) -> tuple[Entry, ...]:
    groups = [(parse_group(group), paths) for group, paths in json.loads(line).items()]
    return tuple(sorted(Entry(path, kind, stamped) for (kind, stamped), paths in groups for path in paths))


def encode_summary(head: str, entries: str, effects: StepEffects | None) -> str:
    return f"{head}\n{entries}\n{json.dumps(effects)}"


def entries_line(summary: str) -> str:
    return summary.split("\n")[1]


def decode_effects(summary: str) -> StepEffects:
    outputs, *rest = json.loads(summary.rpartition("\n")[2])
    parsed = [
        StepOutput(path, OutputKind(kind), before and State(*before), mode, link, Effect(*effect), times_from)
        for path, kind, before, mode, link, effect, times_from in outputs
    ]
    return StepEffects(parsed, *rest)
