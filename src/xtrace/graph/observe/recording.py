"""What a running task has used and made so far.

What a task made itself is no input of it. Nor is whether one of its outputs was there before, if it checked only
incidentally, as `cp` and `os.makedirs` do: otherwise no task would be green after its first run.
"""

import os
import posix
from collections.abc import Callable, Iterator
from pathlib import PurePath
from stat import S_ISDIR, S_ISREG

from xtrace.graph.edges.commands import CommandInputs, CommandOutcome
from xtrace.graph.edges.files import CONTENT, LINK, MEMBERS, NAMES, PLACE, FileQueries, no_other_members_edge
from xtrace.graph.marking import Edge
from xtrace.graph.node import LOCATION, fingerprint_of
from xtrace.model.digest import Digest
from xtrace.model.paths import is_within
from xtrace.model.pathset import Entry, Kind, OutputKind
from xtrace.model.roots import Roots

_LISTINGS = (NAMES, MEMBERS)
_LIVE_FOLDERS = ("/proc/", "/sys/", "/dev/")
_INERT_FILES = ("/dev/null", "/dev/zero")


class Recording:
    """The edges and outputs of one task, gathered while it runs."""

    def __init__(self, files: FileQueries, roots: Roots, cwd: str, warn: Callable[[str], None]) -> None:
        self.repeatable = True
        """Whether its edges account for all that the task did. If not, the task runs in every revision."""
        self.outputs: set[str] = set()
        """Real paths, like all below. Some may be gone again."""
        self.declared: dict[str, Digest] = {}
        self.callees: set[str] = set()
        self.files, self._roots, self._cwd, self._warn = files, roots, cwd, warn
        self._uses: list[Edge | CommandInputs] = []
        self._made: dict[str, bool] = {}
        """The paths that it wrote, and whether something was there before."""
        self._removed: list[str] = []
        """What it found and removed before calling a task, which may make it again."""
        self._implicit: dict[str, str] = {}
        """The real path, by key, of each file that it used through Python's own functions."""
        self._explicit: set[str] = set()
        # Since the last call of a task, which may have changed any file:
        self._answers: dict[str, str] = {}
        self._opened: list[tuple[Edge, str]] = []
        self._newly_made: list[str] = []

    def mark_unrepeatable(self, cause: str = "") -> None:
        """Keep the task from being saved. With a cause, the user gets a warning."""
        self.repeatable = False
        if cause:
            self._warn(cause)

    def depend(self, edge: Edge) -> None:
        key, fingerprint, _ = edge
        if key not in self._answers:
            self._answers[key] = fingerprint
            self._uses.append(edge)
        elif self._answers[key] != fingerprint:
            self.mark_unrepeatable()

    def depend_on_location(self) -> None:
        self.depend((LOCATION, location_fingerprint(self._roots), 0))

    def before_task(self) -> list[str]:
        """Prepare for a call of another task.

        Returns what this one has found and removed since its last call. The callee may read what this task has made, so
        while marking it must not be asked unless that is in place.
        """
        self._check_opened()
        removed = []
        for path in dict.fromkeys(self._newly_made):
            if os.path.lexists(path):
                self._uses.append(self.files.ask(CONTENT, self._portable(path)))
            elif self._made[path] and path not in self.declared:
                del self._made[path]
                self.outputs.discard(path)
                removed.append(path)
        self._removed += removed
        self._answers.clear()
        self._newly_made.clear()
        return removed

    def depend_on_task(self, edge: Edge) -> None:
        if edge[0] not in self.callees:
            self.callees.add(edge[0])
            self._uses.append(edge)

    def depend_explicitly(self, edge: Edge) -> None:
        """Note that the task queried a file through a method of the graph."""
        query, path = edge[0][0], edge[0][1:]
        if self._is_input(query, path):
            self.depend(edge := self._anchored(edge))
            self._explicit.add(edge[0])

    def depend_implicitly(self, query: str, path: str) -> None:
        """Note that the task is about to query a file through one of Python's own functions."""
        if not self._is_input(query, path):
            return
        edge = self._anchored(self.files.ask(query, path))
        self.depend(edge)
        self._implicit[edge[0]] = real = _real(query, path)
        if query == CONTENT:
            self._opened.append((edge, real))

    def declare(self, path: str, real: str, digest: Digest) -> None:
        # If the task did not make it, it may be a source, whose edits must never be undone.
        self.depend_implicitly(CONTENT, path)
        self._note_place(path, real)
        self.outputs.add(real)
        self.declared[real] = digest

    def anchor(self, path: str) -> str:
        """A path that holds from the revision's working directory, where edges are checked.

        The task may have left it.
        """
        if path.startswith("/") or (cwd := posix.getcwd()) == self._cwd:
            return path
        self.depend_on_location()
        return os.path.join(cwd, path)

    def writes(self, path: str, *, follow: bool) -> None:
        """Note that the task is about to make, replace or remove something."""
        real = _real(CONTENT if follow else LINK, path)
        if real.startswith(_LIVE_FOLDERS) and not real.startswith("/dev/shm/"):
            return
        if is_output := self._roots.rooted(real) != real:
            self._note_place(path, real)
        self._make(real, existed=os.path.lexists(real), is_output=is_output)

    def ran(self, outcome: CommandOutcome, inputs: CommandInputs | None) -> None:
        if inputs:
            self._uses.append(inputs.without(lambda e: e.kind != Kind.ENUMERATE and self._absolute(e) in self._made))
        else:
            self.mark_unrepeatable(outcome.obstacle and f"its command cannot be cached: {outcome.obstacle}")
        for path, kind in outcome.outputs:
            self._make(self._roots.absolute(path), existed=kind == OutputKind.DELETED, is_output=True)

    def finish(self) -> list[Edge]:
        """End the recording, and return the task's edges in order."""
        self._check_opened()
        if not all(map(os.path.lexists, self._removed)):
            self.mark_unrepeatable()
        if not self._made:
            return [use.edge(self.files.memo) if isinstance(use, CommandInputs) else use for use in self._uses]
        gone = {path for path in self._made if not os.path.lexists(path)}
        if any(self._made[path] for path in gone):
            # It removed something. No replay does that on a task's behalf.
            self.mark_unrepeatable()
        scratch = tuple(f"{path}/" for path in gone)
        # The folders that hold its outputs are put back with them.
        own = self._made.keys() | {str(folder) for path in self.outputs - gone for folder in PurePath(path).parents}

        def is_own(real: str, is_incidental: bool) -> bool:
            return f"{real}/".startswith(scratch) or (is_incidental and real in own)

        members: dict[str, list[str]] = {path: [] for path in own if os.path.isdir(path)}
        for folder, name in map(os.path.split, own - gone):
            members.get(folder, []).append(name)
        return [edge for use in self._uses for edge in self._final_edges(use, is_own, members)]

    def _final_edges(
        self, use: Edge | CommandInputs, is_own: Callable[[str, bool], bool], members: dict[str, list[str]]
    ) -> Iterator[Edge]:
        """The edges for one use, less those to the task's own files.

        `members` lists what it made in each of its folders.
        """
        if isinstance(use, CommandInputs):
            # That a folder was missing also stood for all that the command did not find in it.
            missed = (self._absolute(entry) for entry in use.observed.candidate.entries if entry.kind == Kind.MISS)
            for top in filter(members.__contains__, missed):
                for folder in sorted(folder for folder in members if is_within(folder, top)):
                    yield no_other_members_edge(self._portable(folder), members[folder])
            inputs = use.without(lambda entry: is_own(self._absolute(entry), entry.kind in (Kind.PROBE, Kind.MISS)))
            yield inputs.edge(self.files.memo)
            return
        key = use[0]
        is_incidental = key[0] not in (CONTENT, *_LISTINGS)
        if key not in self._implicit or key in self._explicit or not is_own(self._implicit[key], is_incidental):
            yield use

    def _note_place(self, path: str, real: str) -> None:
        """Depend on where an output's name leads, since the output is kept by its rooted path."""
        if os.path.isabs(path):
            self.depend_on_location()
        if real != os.path.abspath(path):
            resolved = path if os.path.realpath(path) == real else os.path.dirname(path)
            self.depend(self._anchored(self.files.ask(PLACE, resolved)))

    def _make(self, real: str, *, existed: bool, is_output: bool) -> None:
        self._made.setdefault(real, existed)
        self._newly_made.append(real)
        if is_output:
            self.outputs.add(real)

    def _is_input(self, query: str, path: str) -> bool:
        if path in _INERT_FILES:
            return False
        if self._made and query not in _LISTINGS and _real(query, path) in self._made:
            return False
        if query == CONTENT and _is_live(path):
            self.mark_unrepeatable(f"it reads {path}, which is no ordinary file")
            return False
        return True

    def _check_opened(self) -> None:
        """Check that the files hashed before the task read them have not changed in between."""
        if not all(real in self._made or self.files.is_unchanged(edge) for edge, real in self._opened):
            self.mark_unrepeatable()
        self._opened.clear()

    def _anchored(self, edge: Edge) -> Edge:
        key, fingerprint, hint = edge
        return key[0] + self.anchor(key[1:]), fingerprint, hint

    def _portable(self, real: str) -> str:
        return real if self._roots.rooted(real) == real else os.path.relpath(real, self._cwd)

    def _absolute(self, entry: Entry) -> str:
        return self._roots.absolute(entry.path)


def location_fingerprint(roots: Roots) -> str:
    return fingerprint_of(repr(sorted(roots.folders.items())))


def _real(query: str, path: str) -> str:
    folder, name = os.path.split(path.rstrip("/"))
    if query != LINK or name in ("", ".", ".."):
        return os.path.realpath(path)
    return os.path.join(os.path.realpath(folder), name)


def _is_live(path: str) -> bool:
    try:
        status = posix.stat(path)
    except OSError:
        return False
    if not S_ISREG(status.st_mode):
        return not S_ISDIR(status.st_mode)
    # The kernel's files have no blocks, and a size that is not their content's.
    return not status.st_blocks and os.path.realpath(path).startswith(("/proc/", "/sys/"))
