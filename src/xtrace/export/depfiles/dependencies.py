"""A pathset as build tools that go by times see it: what all the depfile formats start from."""

import os
from collections.abc import Callable
from functools import cached_property

from xtrace.export.depfiles.consumer import Consumer
from xtrace.export.request import ExportRequest, file_entries, file_outputs
from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.model.pathset import Kind, OutputKind
from xtrace.sandbox.declarations import GlobScope


class Dependencies:
    """A run's inputs, sorted by how a build tool can notice a change. Paths are absolute until `spell` is applied."""

    def __init__(self, request: ExportRequest) -> None:
        self.request, context = request, request.run.context
        self.consumer = request.consumer or Consumer()
        self.base = self.consumer.folder or context.cwd
        self.outputs = file_outputs(request.run)
        self.reports = {path for path in (request.destination, *request.beside) if path}
        self.own = {*self.outputs, *self.reports, *self._target_paths}
        """What this step writes. Depending on any of it would rebuild for ever."""
        self.files = sorted(context.expand(context.action.inputs))
        """Those whose mtime tells of a change."""
        self.missed: list[str] = []
        self.listed: list[str] = []
        self.probed: list[str] = []
        self.links: list[str] = []
        self._sort_entries()
        if "sandbox" in context.salt:
            self._leave_the_sandbox()

    @cached_property
    def targets(self) -> list[str]:
        """The depfile's targets as spelled, with the likeliest to be the build rule's own first."""
        if not (targets := list(self.request.targets) or list(map(self.spell, self._target_paths))):
            raise XtraceError("the command wrote no file, so name the depfile's target with --depfile-target")
        is_own_target = not self.request.targets and self._target_paths == [self.request.destination]
        if is_own_target and not self.request.run.returncode:
            self.request.warn("the command wrote no file, so the depfile is its own target; give --depfile-target")
        return targets

    def spell(self, path: str) -> str:
        """A path as a build file would write it: relative if it is near."""
        if path.startswith(self.base + "/"):
            return path[len(self.base) + 1 :]
        is_near = path == self.base or is_within(path, self.request.run.context.roots.workspace)
        return os.path.relpath(path, self.base) if is_near else path

    def name(self, path: str, can_say: Callable[[str], object]) -> str:
        """The path as spelled, or if the format has no way to say that, a link to it that has a plain name."""
        if can_say(spelled := self.spell(path)):
            return spelled
        alias = f"{self.request.store_folder}/aliases/{digest_bytes(os.fsencode(path))[:32]}"
        if not can_say(alias):
            raise XtraceError(f"a depfile cannot name {spelled!r}, nor a link to it in {self.request.store_folder!r}")
        if not os.path.islink(alias):
            _link(alias, path)
        return alias

    def was_there(self, path: str) -> bool:
        """Did the path exist when the run ended?

        A file that has changed since the run counts as new, which costs one rebuild. A folder changes too easily.
        """
        try:
            return path in self.own or os.path.isdir(path) or os.lstat(path).st_ctime_ns <= self.request.ended_ns
        except OSError:
            return False

    def _sort_entries(self) -> None:
        by_kind = {Kind.MISS: self.missed, Kind.ENUMERATE: self.listed, Kind.SYMLINK: self.links}
        for path, kind, stamped in file_entries(self.request.run):
            if path in self.own and not (kind is Kind.ENUMERATE and os.path.isdir(path)):
                continue
            timed = kind is Kind.READ or (stamped and not os.path.isdir(path))
            by_kind.get(kind, self.files if timed else self.probed).append(path)
        self.files = [path for path in dict.fromkeys(self.files) if path not in self.own]

    def _leave_the_sandbox(self) -> None:
        """Adjust the inputs to what lies outside the sandbox.

        The build tool finds what the sandbox hid, and lacks its own folders and an image's files.
        """
        context = self.request.run.context
        for paths in (self.files, self.listed, self.probed, self.links):
            paths[:] = [path for path in paths if context.roots.rooted(path) != path or os.path.exists(path)]
        hidden = dict.fromkeys(filter(self.was_there, self.missed))
        self.missed = [path for path in self.missed if path not in hidden]
        # A hidden folder comes into view with the first declared input in it.
        for glob in context.action.inputs:
            base, pattern = GlobScope.of(glob, context)
            if any(is_within(base, path) for path in hidden):
                (self.listed if os.path.isdir(base) else self.missed).append(base)
            elif "/" in pattern:
                self.listed += [path for path in hidden if is_within(path, base) and os.path.isdir(path)]

    @cached_property
    def _target_paths(self) -> list[str]:
        depfile, redirected = self.request.destination, self.consumer.redirected
        if self.request.targets:
            return [os.path.normpath(os.path.join(self.base, target)) for target in self.request.targets]
        kept = [path for path, kind in self.outputs.items() if kind in (OutputKind.FILE, OutputKind.SYMLINK)]
        made = [path for path in kept if path not in self.reports]
        stem = os.path.splitext(depfile)[0] if depfile else ""
        # The stdout may be a mere log, and only make accepts a target that the build file does not declare.
        if redirected and redirected != depfile and (not made or redirected == stem or self.consumer.tool == "make"):
            made.append(redirected)
        # A command that found its output up to date has not written it.
        if os.path.exists(stem) and stem != depfile and not kept and not os.path.isdir(stem):
            made.append(stem)
        made = made or [path for path, kind in self.outputs.items() if kind is OutputKind.DIRECTORY][:1]
        arguments = " ".join(self.request.run.context.action.argv)

        def unlikeliness(path: str) -> tuple[bool, ...]:
            return path != stem, os.path.splitext(path)[0] != stem, os.path.basename(path) not in arguments

        return sorted(set(made), key=lambda path: (unlikeliness(path), path)) or ([depfile] if depfile else [])


def _link(alias: str, path: str) -> None:
    try:
        os.makedirs(os.path.dirname(alias), exist_ok=True)
        os.symlink(path, alias)
    except FileExistsError:
        pass
    except OSError as error:
        raise XtraceError(f"a depfile cannot name {path!r}, and {alias} cannot be made: {error.strerror}") from None
