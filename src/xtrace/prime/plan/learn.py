"""After a build: turning its record into the actions that will prime the next."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from stat import S_ISREG
from typing import NamedTuple

from xtrace.build import archive
from xtrace.build.record import BuildRecord, is_system_path
from xtrace.lookup.cache import Cache
from xtrace.lookup.observe.stamps import stamp_of_state
from xtrace.model.digest import Digest
from xtrace.model.pathset import Kind
from xtrace.model.roots import Roots
from xtrace.prime.action import Overlay, OverlayKind, SpeculativeAction
from xtrace.prime.plan import records
from xtrace.prime.plan.elements import Elements
from xtrace.prime.plan.generate import BuildSnapshot, generate, speculable_steps
from xtrace.prime.plan.origins import UNKNOWN
from xtrace.prime.stored_outputs import load_results
from xtrace.record.run import Run
from xtrace.settings.elements import Element


class BuildSummary(NamedTuple):
    """A finished build: its run, the strong fingerprint of that if it was stored, and its steps."""

    run: Run
    strong: Digest | None
    record: BuildRecord


def learn(summary: BuildSummary, cache: Cache, declared: Sequence[Element], *, trust_remotes: bool) -> None:
    """Store the speculative actions that will prime the next build. Raises StoreError."""
    summary = summary._replace(record=archive.with_covered_steps(cache.backing_store, summary.record))
    if not (steps := speculable_steps(summary.record, trust_remotes=trust_remotes)):
        return
    build, store = summary.run.context, cache.backing_store
    snapshot, keys, elements = _snapshot(summary, cache), records.Keys.of(build), Elements(declared, build.roots)
    earlier = records.load(store.local, [keys.own], build.roots, trust_remotes=False)
    fresh = generate(steps, snapshot, earlier, elements, build.roots, store)
    records.save(store, keys, merge(earlier, fresh, build.roots), elements.depends)


def _snapshot(summary: BuildSummary, cache: Cache) -> BuildSnapshot:
    run = summary.run
    found = dict(_files_found(run, cache))
    (result,) = load_results(cache.backing_store, [summary.strong]) if summary.strong else (None,)
    made = {*(output.path for output in run.pathset.outputs), *run.temporaries}
    made.update(output.path for step in summary.record.steps for output in step.outputs)
    if temporaries := set(run.temporaries):
        seen = {path for step in summary.record.steps for path in step.seen}
        made.update(path for path in seen if _is_below(path, temporaries))
    return BuildSnapshot(
        made, made & run.before.keys(), found, {blob.digest: blob for blob in result.blobs} if result else {}
    )


def _files_found(run: Run, cache: Cache) -> Iterator[tuple[str, Digest]]:
    """The files that a build read, each with its digest if it is still as the build found it."""
    for path, kind, _ in run.pathset.entries:
        if kind is Kind.READ and not is_system_path(path) and (state := run.before.get(path)) and S_ISREG(state.mode):
            digest = UNKNOWN
            with suppress(OSError):
                digest = cache.memo.digest(run.context.roots.absolute(path), stamp_of_state(state))
            yield path, digest


def _is_below(path: str, folders: set[str]) -> bool:
    while "/" in path[1:] and path not in folders:
        path = os.path.dirname(path)
    return path in folders


def merge(
    earlier: Sequence[SpeculativeAction], fresh: Sequence[SpeculativeAction], roots: Roots
) -> list[SpeculativeAction]:
    """A build's fresh actions, with the earlier ones for steps that it did not run, in order."""
    by_role = {role: action.id for action in fresh for role in _roles(action)}
    rewritten = {path for action in fresh for path in action.outputs}
    exists = cache(lambda path: os.path.lexists(roots.absolute(path)))
    successors: dict[str, str] = {}
    actions: dict[str, SpeculativeAction] = {}
    for action in earlier:
        if successor := next(filter(None, map(by_role.get, _roles(action))), None):
            successors[action.id] = successor
        elif rewritten.isdisjoint(action.outputs) and all(map(exists, action.sources)):
            actions[action.id] = action
    actions |= {action.id: action for action in fresh}

    def relinked(path: str, overlay: Overlay) -> Overlay:
        producer = successors.get(overlay.action, overlay.action)
        if overlay.kind == OverlayKind.ACTION and producer not in actions:
            return Overlay(OverlayKind.ARTIFACT, overlay.element, path)
        return overlay._replace(action=producer)

    return [a._replace(overlays={p: relinked(p, o) for p, o in a.overlays.items()}) for a in actions.values()]


def _roles(action: SpeculativeAction) -> list[tuple[str, ...]]:
    """The names by which an action is known when its flags change.

    Without outputs, only its arguments tell it apart.
    """
    command = action.command
    return [(command.program, path) for path in action.outputs] or [(command.cwd, *command.argv)]
