"""The file system as the command saw it at one moment of its run. Places are filled in as events reach them."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from errno import ENOENT
from itertools import islice
from operator import attrgetter
from stat import S_ISDIR, S_ISLNK, S_ISREG

from xtrace.record.fs.before_run import BeforeRun
from xtrace.record.fs.stat_snapshot import StatSnapshot
from xtrace.record.fs.states import mode_of, pack, read_state, unpack
from xtrace.trace.events import State
from xtrace.trace.native import BRIEF_STATUS, STATUS, lstat_many

# Whether what lies below is made up by the kernel.
_KERNEL_BORDERS = {"/dev": True, "/proc": True, "/sys": True, "/dev/shm": False}
_SECOND = 10**9
_NO_SUCH_FILE = b""


@dataclass(slots=True)
class Change:
    """How the command changed one place, and which process did so."""

    process: int
    in_place: bool = False
    """The command wrote into the file that was there, or would have if there had been one."""
    merely_opened: bool = False
    appended: bool = False
    """The command appended to a file that it did not start afresh, and so may share with others."""
    mode_set: bool = False
    mode_seen: bool = False
    times_set: bool = False
    attributes_set: bool = False
    created_mode: int | None = None
    origin: "PathNode | None" = None
    """The place where the command found this file, if it was renamed or linked to here."""


class PathNode:
    """One place in the tree, named by a real path. A rename moves what stands at a place, never the node."""

    __slots__ = ("change", "found", "inode", "kernel", "link", "mode", "parent", "path", "pins", "produced")

    def __init__(self, path: str, parent: "PathNode | None", produced: bool, kernel: bool) -> None:
        self.path = path
        self.parent = parent
        self.kernel = kernel
        self.produced = produced
        """What stands here now, or that nothing does, is the command's work and so no input."""
        self.mode = 0
        """0 while nothing stands here."""
        self.link = ""
        self.inode = 0
        self.found: bytes | None = None
        """The packed state from before the run. It may be empty, not None, if the kernel said ENOENT."""
        self.change: Change | None = None
        self.pins = 0
        """The AccessBits that the run depends on. Any but 0 makes this place an entry of the pathset."""

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def before(self) -> State | None:
        return unpack(self.found) if self.found else None

    @property
    def found_mode(self) -> int:
        if not self.produced:
            return self.mode
        return mode_of(self.found) if self.found else 0

    def ancestors(self) -> "Iterator[PathNode]":
        node = self.parent
        while node:
            yield node
            node = node.parent


class Tree:
    """The places that a run's events have led to, each as it stands at the present event."""

    def __init__(
        self,
        before_run: BeforeRun,
        started_ns: int,
        locate: Callable[[str], str] | None,
        snapshot: StatSnapshot | None,
    ) -> None:
        self._before_run, self._started_ns, self._locate, self._snapshot = before_run, started_ns, locate, snapshot
        self._is_as_on_disk = not (locate or before_run.has_moved_folders)
        self.top = PathNode("/", None, produced=False, kernel=False)
        self.nodes = {"/": self.top}
        self.changed: list[PathNode] = []
        self.maybe_changed: set[PathNode] = set()
        """The files that something else may have changed since the run began."""
        self._members: defaultdict[PathNode | None, list[PathNode]] = defaultdict(list)
        """The first `_member_count` nodes, by folder. Only the rename of a folder needs them."""
        self._member_count = 0
        self._fill(self.top, self.state_now("/"))

    def child(self, folder: PathNode, name: str) -> PathNode:
        path = f"{folder.path}/{name}" if folder.parent else f"/{name}"
        if path not in self.nodes:
            self.discover({path: folder})
        return self.nodes[path]

    def discover(self, folders: Mapping[str, PathNode]) -> None:
        """Add the places with these paths and folders, if they are new. The kernel is asked about all at once."""
        nodes, replaced, unseen = self.nodes, self._before_run.replaced, []
        for path, folder in folders.items():
            if path in nodes:
                continue
            node = nodes[path] = PathNode(path, folder, folder.produced, _KERNEL_BORDERS.get(path, folder.kernel))
            if folder.produced:
                continue
            if not S_ISDIR(folder.mode):
                node.found = _NO_SUCH_FILE if folder.found == _NO_SUCH_FILE else None
            elif (gone := replaced.get(folder.path if folder.parent else "")) and node.name in gone:
                self._fill(node, gone.pop(node.name))
            elif self._is_as_on_disk and not node.kernel:
                unseen.append(node)
            elif present := self._before_run.present_path(path):
                self._fill(node, self.state_now(present, node.kernel))
        if unseen:
            self._fill_from_disk(unseen)

    def at(self, real: str) -> PathNode:
        node = self.nodes.get(real)
        if not node:
            node = self.top
            for name in real[1:].split("/"):
                node = self.child(node, name)
        return node

    def all_at(self, reals: Sequence[str]) -> list[PathNode]:
        self.discover({path: self.at(path.rpartition("/")[0] or "/") for path in reals if path not in self.nodes})
        return [self.nodes[path] for path in reals]

    def members(self, folder: PathNode) -> list[PathNode]:
        """All that stands in a folder now. Raises OSError."""
        if not folder.produced:
            path = self._before_run.present_path(folder.path)
            for name in [*self._before_run.replaced[folder.path], *(os.listdir(self.where(path)) if path else ())]:
                self.child(folder, name)
        newest_first = list(islice(reversed(self.nodes.values()), len(self.nodes) - self._member_count))
        for node in reversed(newest_first):
            self._members[node.parent].append(node)
        self._member_count = len(self.nodes)
        return [member for member in self._members[folder] if member.mode]

    def mark(self, node: PathNode, change: Change) -> None:
        if not node.change:
            self.changed.append(node)
        node.change = change

    def where(self, path: str) -> str:
        return self._locate(path) if self._locate else path

    def state_now(self, path: str, kernel: bool = False) -> State | None:
        if self._snapshot and path in self._snapshot:
            return self._snapshot[path]
        return read_state(self._locate(path) if self._locate and not kernel else path)

    def has_changed_since_snapshot(self, path: str) -> bool:
        return bool(self._snapshot and path in self._snapshot and read_state(path) != self._snapshot[path])

    def is_recent(self, ctime_ns: int) -> bool:
        if ctime_ns % _SECOND:
            return ctime_ns > self._started_ns
        # This file system counts whole seconds, or pairs of them as FAT does.
        return ctime_ns + (_SECOND if ctime_ns % (2 * _SECOND) else 2 * _SECOND) > self._started_ns

    def release(self) -> None:
        """Break the cycles, so that the nodes are freed without the garbage collector."""
        for node in self.changed:
            node.change = None
        self.nodes.clear()

    def _fill_from_disk(self, nodes: list[PathNode]) -> None:
        """Read these places' states. They stay packed, since only links and young files are worth a State."""
        nodes.sort(key=attrgetter("path"))  # The kernel finds the members of one folder faster in a row.
        read = self._snapshot.lstat_many if self._snapshot else lstat_many
        statuses, size = read([node.path for node in nodes]), STATUS.size
        settled_s, end = self._started_ns // _SECOND - 2, 0
        for node, (error, mode, inode, ctime_s) in zip(nodes, BRIEF_STATUS.iter_unpack(statuses), strict=True):
            end += size
            if error:
                node.found = _NO_SUCH_FILE if error == ENOENT else None
            elif S_ISLNK(mode):
                self._fill(node, self.state_now(node.path))
            else:
                node.mode, node.inode, node.found = mode, inode, statuses[end - size : end]
                if ctime_s >= settled_s:
                    self._check_age(node, unpack(node.found))

    def _fill(self, node: PathNode, state: State | None) -> None:
        if state:
            node.mode, node.inode, node.link, node.found = state.mode, state.inode, state.link, pack(state)
            self._check_age(node, state)

    def _check_age(self, node: PathNode, state: State) -> None:
        """Note a file or link that may have changed during the run.

        A folder's ctime moves whenever anyone adds a member, which no entry depends on.
        """
        if self.is_recent(state.ctime_ns) and (S_ISREG(state.mode) or state.link) and not node.kernel:
            self.maybe_changed.add(node)
