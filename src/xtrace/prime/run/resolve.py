"""Resolving an action's overlays against today's files, into a view."""

import os
from collections.abc import Collection, Mapping
from stat import S_IMODE, S_ISDIR, S_ISLNK

from xtrace.lookup.key.relocation import expand_roots
from xtrace.lookup.result import Result
from xtrace.model import pathset
from xtrace.model.roots import Roots
from xtrace.prime.action import BuiltPath, Overlay, OverlayKind, SpeculativeAction
from xtrace.prime.outcomes import Unresolved
from xtrace.prime.run.view import PrivateView
from xtrace.prime.stored_outputs import write_blob, write_output
from xtrace.sandbox.copying import copy_file, create_empty
from xtrace.store.protocol import Store


class OverlayResolver:
    """Builds an action's private view from its overlays and today's files."""

    def __init__(self, roots: Roots, store: Store, results: Mapping[str, Result]) -> None:
        """`results` has those of the actions that are done, by id."""
        self._roots, self._store, self._results = roots, store, results

    def missing_artifacts(self, action: SpeculativeAction) -> list[str]:
        """The artifacts that an action needs and that are not there. The real build may yet make them."""
        awaited = (o.path for o in action.overlays.values() if o.kind == OverlayKind.ARTIFACT and not o.last)
        return [path for path in map(self._roots.absolute, awaited) if not os.path.exists(path)]

    def resolve(self, action: SpeculativeAction, root: str, extra_paths: Collection[str] = ()) -> PrivateView:
        """The private view for an action.

        `extra_paths` are further absolute paths to show. Raises OSError or XtraceError.
        """
        absolute = self._roots.absolute
        outputs = set(map(absolute, action.outputs))
        view = PrivateView(root, action.command.umask, outputs)
        for folder in {*map(os.path.dirname, outputs), *map(absolute, action.temporary_folders)}:
            if folder not in outputs:
                view.add_folder(folder)
        if not os.path.isdir(cwd := expand_roots(action.command.cwd, self._roots)):
            view.add_folder(cwd)
        for path, built in action.built_paths.items():
            self._place_built_path(view, absolute(path), built, action.overlays.get(path))
        entries = [(absolute(path), kind) for path, kind, _ in action.entries if path not in action.built_paths]
        for path in self._old_outputs(action):
            _place_rewritten(view, absolute(path))
        for path in (cwd, *(path for path, _ in entries), *extra_paths):
            view.show(path)
        for path, kind, _ in action.entries:
            if kind is pathset.Kind.ENUMERATE:
                view.show_members(absolute(path))
        view.finish()
        return view

    def check(self, action: SpeculativeAction) -> None:
        """Can it be resolved? A header that is gone may no longer be needed, but a file that the command names is."""
        for overlay in action.overlays.values():
            if overlay.kind == OverlayKind.ACTION and overlay.action not in self._results:
                raise Unresolved(overlay.path)
        words = {os.path.basename(word) for word in action.command.argv}
        for path in action.sources:
            if os.path.basename(path) in words and not os.path.exists(self._roots.absolute(path)):
                raise Unresolved(path)

    @staticmethod
    def _old_outputs(action: SpeculativeAction) -> list[str]:
        """The outputs that an action is to find as they are today: it looked at them, or may see them in a listing."""
        outputs = set(action.outputs).difference(action.built_paths)
        kinds = {path: kind for path, kind, _ in action.entries if path in outputs}
        unseen = pathset.Kind.MISS if action.is_toolchain else pathset.Kind.PROBE
        return sorted(path for path in outputs if kinds.get(path, unseen) is not pathset.Kind.MISS)

    def _place_built_path(self, view: PrivateView, path: str, built: BuiltPath, overlay: Overlay | None) -> None:
        if S_ISDIR(built.mode):
            view.add_folder(path, built.mode)
        elif S_ISLNK(built.mode):
            os.symlink(built.link, view.place_for(path))
        else:
            self._fill(target := view.place_for(path), overlay)
            if os.path.exists(target):
                os.chmod(target, S_IMODE(built.mode) & 0o777)

    def _fill(self, target: str, overlay: Overlay | None) -> None:
        if not overlay:  # The step only asked whether it is there.
            create_empty(target)
        elif overlay.kind == OverlayKind.ACTION:
            result = self._results.get(overlay.action)
            if not result or not write_output(result, overlay.path, target, self._store):
                raise Unresolved(overlay.path)
        elif os.path.isfile(origin := self._roots.absolute(overlay.path)):
            copy_file(os.path.realpath(origin), target)
        elif overlay.kind == OverlayKind.ARTIFACT and not (
            overlay.last and write_blob(overlay.last, target, self._store)
        ):
            raise Unresolved(overlay.path)


def _place_rewritten(view: PrivateView, path: str) -> None:
    if os.path.isdir(path):
        view.add_folder(path)
    elif os.path.isfile(path):
        copy_file(path, view.place_for(path))
