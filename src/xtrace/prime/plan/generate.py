"""From a build's record to its speculative actions, in time linear in the record's size."""

import json
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from stat import S_ISDIR, S_ISREG
from typing import NamedTuple

from xtrace.build.record import BuildRecord, Step
from xtrace.lookup.key.relocation import relocate
from xtrace.lookup.result import Result
from xtrace.model import pathset
from xtrace.model.digest import Blob, Digest, digest_bytes
from xtrace.model.pathset import Entry
from xtrace.model.roots import Roots
from xtrace.model.wine_paths import WINE_FOLDER
from xtrace.prime.action import STDOUT, BuiltPath, Overlay, OverlayKind, RecordedCommand, SpeculativeAction
from xtrace.prime.plan.elements import Elements
from xtrace.prime.plan.origins import Origins
from xtrace.prime.stored_outputs import files_of, load_results, printed_by, ran_only_toolchain
from xtrace.record.step_summary import parse_group
from xtrace.store.protocol import Store
from xtrace.tools.programs import DISPATCHERS, program_name

_ID_DIGITS = 16


class BuildSnapshot(NamedTuple):
    """What the build as a whole shows, which includes the work of programs that are no steps, such as `install`."""

    made: set[str]
    """The rooted paths that it changed."""
    replaced: Collection[str]
    """Those of them that were there before it."""
    found: Mapping[str, Digest]
    """The files that it read, the system's aside."""
    kept: Mapping[Digest, Blob]
    """Its outputs, if they are in the store."""


def speculable_steps(record: BuildRecord, *, trust_remotes: bool) -> list[Step]:
    """The innermost of those that were stored."""
    chosen, enclosing = [], set()
    for step in reversed(record.steps):
        if step.id in enclosing or (step.strong and step.environment):
            # What make or ninja does depends on times that no speculative run could foresee.
            is_allowed = (trust_remotes or not step.is_foreign) and program_name(step.program) not in DISPATCHERS
            # A speculative run cannot reach the wineserver, which would work on the real files.
            if is_allowed and step.id not in enclosing and WINE_FOLDER not in str(step.entries):
                chosen.append(step)
            enclosing.add(step.parent)
    return chosen[::-1]


def generate(
    steps: Sequence[Step],
    snapshot: BuildSnapshot,
    earlier: Sequence[SpeculativeAction],
    elements: Elements,
    roots: Roots,
    store: Store,
) -> list[SpeculativeAction]:
    """The speculative actions for a build's steps.

    `earlier` tells of the files that an incremental build did not make again. Raises StoreError.
    """
    generator = _Generator(snapshot, earlier, elements, roots, store)
    results = load_results(store, [step.strong or "" for step in steps])
    for step, result in zip(steps, results, strict=True):
        generator.add(step, result)
    return list(generator.actions.values())


class _Written(NamedTuple):
    digest: Digest
    overlay: Overlay


class _Generator:
    def __init__(
        self,
        snapshot: BuildSnapshot,
        earlier: Sequence[SpeculativeAction],
        elements: Elements,
        roots: Roots,
        store: Store,
    ) -> None:
        self.actions: dict[str, SpeculativeAction] = {}
        self._snapshot, self._elements, self._roots, self._store = snapshot, elements, roots, store
        self._inherited = {path: overlay for path, overlay in _known_origins(earlier) if path not in snapshot.made}
        self._made = snapshot.made.union(self._inherited, *(action.built_paths for action in earlier))
        self._earlier = {action.id: action for action in earlier}
        self._written: dict[str, _Written] = {}
        self._entry = cache(lambda group, path: Entry(path, *parse_group(group)))
        self._origins = Origins(elements)
        for path, digest in snapshot.found.items():
            if path not in self._made:
                self._origins.add(digest, self._in_place(path))

    def add(self, step: Step, result: Result | None) -> None:
        argv, (program, cwd) = relocate(step.argv, self._roots), relocate([step.program, step.cwd], self._roots)
        command = RecordedCommand(argv, program, cwd, step.umask, step.environment, step.streams)
        identity = digest_bytes(json.dumps(command).encode())[:_ID_DIGITS]
        if identity in self.actions:
            return
        outputs = [output.path for output in step.outputs]
        element = self._elements.owner([*outputs, self._roots.rooted(step.cwd), *step.seen])
        groups = json.loads(str(step.entries))
        entries = [self._entry(group, path) for group, paths in groups.items() for path in paths]
        is_toolchain = bool(result and ran_only_toolchain(result))
        if not is_toolchain:  # Most builds remove an old archive first, and few remove anything else.
            entries = self._finding_old_outputs(entries, outputs)
        folders = sorted({os.path.dirname(path) for path in result.temporaries}) if result else []
        inputs = self._inputs(step, element, self._earlier.get(identity))
        action = SpeculativeAction(identity, element, command, step.duration_ns, entries, outputs, folders, *inputs)
        self.actions[identity] = action._replace(is_toolchain=is_toolchain)
        if result:
            self._note_outputs(action, result, step)

    def _finding_old_outputs(self, entries: list[Entry], outputs: Sequence[str]) -> list[Entry]:
        """A step's entries, with each missed output as a read unless the build replaced an old one.

        That a step missed its output shows that the build removes it first only if there was one.
        """
        new = {Entry(path, pathset.Kind.MISS) for path in outputs if path not in self._snapshot.replaced}
        return [Entry(entry.path, pathset.Kind.READ) if entry in new else entry for entry in entries]

    def _inputs(
        self, step: Step, element: str, before: SpeculativeAction | None
    ) -> tuple[dict[str, BuiltPath], dict[str, Overlay]]:
        built_paths, overlays = {}, {}
        for path, pin in step.seen.items():
            if path in self._made or self._elements.place_of(path).is_artifact:
                mode, _, content = pin.split(" ", 2)
                is_file = S_ISREG(int(mode, 8))
                if (
                    S_ISDIR(int(mode, 8))
                    and before
                    and path not in before.built_paths
                    and path not in self._snapshot.made
                ):
                    continue  # It is left from an earlier build, which made it only after this step.
                built_paths[path] = BuiltPath(int(mode, 8), "" if is_file else content)
                if is_file and content:
                    overlays[path] = self._overlay(path, content, element)
        return built_paths, overlays

    def _overlay(self, path: str, digest: Digest, element: str) -> Overlay:
        written = self._written.get(path)
        if written and written.digest == digest:
            return written.overlay
        if path in self._made and (origin := self._inherited.get(path) or self._origins.find(digest, path, element)):
            return origin
        return Overlay(OverlayKind.ARTIFACT, self._elements.owner([path]), path, last=self._snapshot.kept.get(digest))

    def _note_outputs(self, action: SpeculativeAction, result: Result, step: Step) -> None:
        digests = {path: blob.digest for path, blob in files_of(result).items()}
        if step.streams[1] == "file" and (printed := printed_by(result, self._store)):
            digests[STDOUT] = digest_bytes(printed)
        for path, digest in digests.items():
            overlay = Overlay(OverlayKind.ACTION, action.element, path, action.id)
            self._written[path] = _Written(digest, self._copied_source(step, path, digest, action.element) or overlay)
            self._origins.add(digest, overlay)

    def _copied_source(self, step: Step, path: str, digest: Digest, element: str) -> Overlay | None:
        """The source that a step merely copied to this path, if any.

        A step that installs a header need not be waited for. It must have read the source, and kept its name.
        """
        origin = self._origins.find(digest, path, element)
        if origin and origin.kind == OverlayKind.SOURCE and step.seen.get(origin.path, "").endswith(digest):
            return origin if os.path.basename(origin.path) == os.path.basename(path) else None
        return None

    def _in_place(self, path: str) -> Overlay:
        element, is_artifact = self._elements.place_of(path)
        return Overlay(OverlayKind.ARTIFACT if is_artifact else OverlayKind.SOURCE, element, path)


def _known_origins(actions: Sequence[SpeculativeAction]) -> Iterable[tuple[str, Overlay]]:
    """The origin of each path that these actions know of. Of two for one path, the later is the better."""
    for action in actions:
        yield from ((path, Overlay(OverlayKind.ACTION, action.element, path, action.id)) for path in action.outputs)
        yield from ((path, overlay) for path, overlay in action.overlays.items() if path not in action.outputs)
