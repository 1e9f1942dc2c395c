"""A traced and cached command inside a task, and the edge that its pathset becomes."""

import json
import os
from collections.abc import Callable
from typing import NamedTuple

from xtrace.evidence.tracing import trace
from xtrace.graph.marking import Edge
from xtrace.graph.node import COMMAND, to_json
from xtrace.lookup.cache import Cache
from xtrace.lookup.candidate import Candidate, parse_candidate
from xtrace.lookup.key.strong import strong_key
from xtrace.lookup.key.weak import make_key
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.disk import Disk, ObservedPathset
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.rewind import RewoundDisk
from xtrace.lookup.outcomes import Hit, Miss
from xtrace.lookup.save.entry import make_entry
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.pathset import Entry, Output
from xtrace.model.roots import Roots


class CommandKey(NamedTuple):
    """The part of a command that goes into its edge's key. The values of variables never do."""

    argv: tuple[str, ...]
    cwd: str
    inherits_env: bool
    ignore: tuple[str, ...]
    pass_env: tuple[str, ...]

    def context(self, roots: Roots) -> Context:
        """The command's context.

        An environment that the task supplies follows from its other edges, so it is left out.
        """
        env: dict[str, str] | None = None if self.inherits_env else {}
        return Context.of(
            Action(self.argv, cwd=self.cwd, env=env, roots=roots.folders, ignore=self.ignore, pass_env=self.pass_env)
        )


class CommandInputs(NamedTuple):
    """The inputs of a command that a task ran, from which its edge is made."""

    command: CommandKey
    context: Context
    observed: ObservedPathset

    def without(self, is_dropped: Callable[[Entry], bool]) -> "CommandInputs":
        candidate, pins, linked_folders = self.observed
        kept = {entry: pin for entry, pin in zip(candidate.entries, pins, strict=True) if not is_dropped(entry)}
        return self._replace(
            observed=ObservedPathset(
                Candidate.of(kept, candidate.facts, filters=candidate.filters), list(kept.values()), linked_folders
            )
        )

    def edge(self, memo: DigestMemo) -> Edge:
        key = COMMAND + to_json([*self.command, os.fsdecode(self.observed.candidate.data)])
        return key, strong_key(make_key(self.context, memo).weak, self.observed, self.context), 0


class CommandOutcome(NamedTuple):
    """What a command gave, whether it ran or was replayed."""

    returncode: int
    stdout: bytes
    stderr: bytes
    outputs: tuple[Output, ...]
    inputs: ObservedPathset | None
    """None if they do not account for what the command did."""
    obstacle: str = ""


def is_unchanged(edge: Edge, roots: Roots, memo: DigestMemo) -> bool:
    *fields, pathset = json.loads(edge[0][1:])
    context = CommandKey(*fields).context(roots)
    observed = Disk(context, memo).match(parse_candidate(os.fsencode(pathset)))
    return observed is not None and strong_key(make_key(context, memo).weak, observed, context) == edge[1]


def run_cached(action: Action, cache: Cache, memo: DigestMemo) -> CommandOutcome:
    context = Context.of(action)
    found = cache.lookup(context)
    replayed = _replay(found, context, memo) if isinstance(found, Hit) else found
    return _run(context, replayed, cache, memo) if isinstance(replayed, Miss) else replayed


def _replay(hit: Hit, context: Context, memo: DigestMemo) -> CommandOutcome | Miss:
    disk, candidate = Disk(context, memo), hit.candidate
    observed = disk.observe(candidate)
    # An edge does not keep a PATH that the task supplied, so it needs the places along it as entries.
    inputs = disk.observe(Candidate.of(hit.entries, candidate.facts, filters=candidate.filters))
    if (miss := hit.try_restore()) is not None:
        return miss
    # An edge holds for ever, so a result that holds only for a time is looked up again in each revision.
    lasts = not (trial := hit.result.trial) or (trial.is_served(trial.started_ns) and not trial.valid_until)
    is_as_looked_up = lasts and not hit.result.relaxation and strong_key(hit.weak, observed, context) == hit.strong
    outcome = CommandOutcome(0, hit.stdout, hit.stderr, hit.pathset.outputs, inputs if is_as_looked_up else None)
    if hit.spool:
        hit.spool.close()
    return outcome


def _run(context: Context, miss: Miss, cache: Cache, memo: DigestMemo) -> CommandOutcome:
    run = trace(context)
    try:
        stored = cache.store(context, run, miss.state)
        outcome = CommandOutcome(run.returncode, run.stdout, run.stderr, run.pathset.outputs, None)
        if run.returncode:
            return outcome
        if run.obstacles:
            return outcome._replace(obstacle=run.obstacles[0].detail)
        if run.needs_confirming and not (stored.is_served and stored.trial and not stored.trial.valid_until):
            return outcome
        try:
            candidate = make_entry(run, miss.weak, memo, miss.originals).candidate
            return outcome._replace(inputs=RewoundDisk(run, memo, miss.originals).observe(candidate))
        except NotStorable as refusal:
            return outcome._replace(obstacle=str(refusal))
    finally:
        if run.output:
            run.output.close()
