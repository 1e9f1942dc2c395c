"""Reading the pathset off the tree, once all events have been played."""

import os
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from stat import S_IFDIR, S_IFLNK, S_IFMT, S_IFREG, S_IMODE, S_ISDIR, S_ISREG

from xtrace.model.pathset import Entry, Kind, Output, OutputKind
from xtrace.model.reasons import Reason
from xtrace.model.roots import Roots
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import Change, PathNode, Tree
from xtrace.record.run import Effect

_BATCH_SIZE = 4096
_STAMP = AccessBit.STAMP
_OUTPUT_KINDS = {S_IFREG: OutputKind.FILE, S_IFDIR: OutputKind.DIRECTORY, S_IFLNK: OutputKind.SYMLINK}
_STRONGEST_FIRST = (
    (AccessBit.CONTENT, Kind.READ),
    (AccessBit.LIST, Kind.ENUMERATE),
    (AccessBit.LINK, Kind.SYMLINK),
    (AccessBit.PROBE, Kind.PROBE),
)
_KINDS = [
    (next((kind for bits, kind in _STRONGEST_FIRST if pins & bits), Kind.MISS), pins >= AccessBit.STAMP)
    for pins in range(2 * AccessBit.STAMP)
]
"""By a node's pins: the kind of its entry, and whether that is stamped."""
# The system gives every new file these.
_AUTOMATIC_ATTRIBUTES = {"security.selinux", "security.SMACK64", "security.ima", "security.evm"}


class DerivedPathset:
    """A run's entries and outputs, as read off the tree."""

    def __init__(
        self, tree: Tree, observed: Observations, roots: Roots, is_ignored: Callable[[str], bool] | None
    ) -> None:
        self.outputs: list[Output] = []
        self.effects: dict[str, Effect] = {}
        self.before: dict[str, bytes] = {}
        self.absent: list[str] = []
        self.temporaries: list[str] = []
        self._tree, self._observed, self._rooted = tree, observed, roots.rooted
        self._shared_effects: dict[Effect, Effect] = {}
        for node in tree.changed:
            if node.change and not (is_ignored and is_ignored(node.path)):
                self._add_change(node, node.change)
        self._roots, self._pinned = roots, self._find_pinned(is_ignored)
        self._check_ages()
        self.outputs.sort(key=itemgetter(0))
        self.temporaries.sort()

    def _find_pinned(self, is_ignored: Callable[[str], bool] | None) -> list[PathNode]:
        """The places that are entries.

        Ignored and temporary paths are left out: those that were absent, were used and are absent again, and all below
        them.
        """
        nodes = [node for node in self._tree.nodes.values() if node.pins]
        if any(not (node.mode or node.found) for node in self._tree.changed):
            gone: set[PathNode] = set()
            # A folder comes before its members.
            for node in self._tree.nodes.values():
                if not node.found and (node.parent in gone or (node.change and not node.mode)):
                    gone.add(node)
            nodes = [node for node in nodes if node not in gone]
        return [node for node in nodes if not is_ignored(node.path)] if is_ignored else nodes

    def _check_ages(self) -> None:
        tree, add_obstacle = self._tree, self._observed.add_obstacle
        for node in filter(tree.maybe_changed.__contains__, self._pinned) if tree.maybe_changed else ():
            add_obstacle(Reason.INPUT_CHANGED, None, "{} changed while the command ran", node.path)
        for node in [node for node in self._pinned if node.pins >= _STAMP and S_ISDIR(node.found_mode)]:
            if (before := node.before) and tree.is_recent(before.ctime_ns):
                add_obstacle(Reason.INPUT_CHANGED, None, "the time of {} counts, and it changed in the run", node.path)

    def take_entries(self) -> tuple[Entry, ...]:
        """This completes `before` and `absent`. Once the tree is released, the entries reuse the room of its nodes."""
        entries, before, absent, make = [], self.before, self.absent, tuple.__new__
        pinned = self._pinned
        pinned.reverse()
        while nodes := pinned[: -_BATCH_SIZE - 1 : -1]:
            del pinned[-_BATCH_SIZE:]
            for node, path in zip(nodes, self._roots.all_rooted([node.path for node in nodes]), strict=True):
                kind, stamped = _KINDS[node.pins]
                entries.append(make(Entry, (path, kind, stamped)))
                if found := node.found:
                    before[path] = found
                elif found is not None:
                    absent.append(path)
        entries.sort(key=itemgetter(0))
        return tuple(entries)

    def _add_change(self, node: PathNode, change: Change) -> None:
        path = self._rooted(node.path)
        if not node.mode and not node.found:
            if not (node.parent and node.parent.change and not node.parent.found):
                self.temporaries.append(path)
            return
        if change.merely_opened and self._tree.state_now(node.path) == node.before:
            return
        kind = _OUTPUT_KINDS.get(S_IFMT(node.mode)) if node.mode else OutputKind.DELETED
        if not kind:
            self._observed.add_obstacle(
                Reason.SPECIAL_OUTPUT, change.process, "left {}, which is a FIFO or device", node.path
            )
        if change.attributes_set and not self._has_plain_attributes(node):
            self._observed.add_obstacle(
                Reason.ATTRIBUTES, change.process, "left {} with an owner or attributes", node.path
            )
        self.outputs.append(Output(path, kind or OutputKind.FILE))
        self.effects[path] = self._effect(node, change)
        if node.found:
            self.before[path] = node.found

    def _effect(self, node: PathNode, change: Change) -> Effect:
        effect = Effect(change.in_place, change.mode_set, change.times_set)
        if change.in_place:
            mode_seen = S_IMODE(node.mode) if change.mode_seen else None
            effect = effect._replace(created_mode=change.created_mode, mode_seen=mode_seen, appended=change.appended)
        elif S_ISREG(node.mode) and node in self._observed.written_then_replaced:
            # The first write reaches the old file's other names and readers, which a replay must check for.
            effect = effect._replace(in_place=True, mode_set=True)
        return self._shared_effects.setdefault(effect, effect)

    def _has_plain_attributes(self, node: PathNode) -> bool:
        """Has the file the owner and attributes that a replay would give it? `cp -p` and `sed -i` set just those."""
        path, names = self._tree.where(node.path), []
        with suppress(OSError):
            names = os.listxattr(path, follow_symlinks=False)
        try:
            status = os.lstat(path)
        except OSError:
            return False
        is_ours = (status.st_uid, status.st_gid) == (os.geteuid(), os.getegid())
        # A replay makes files anew, but leaves a folder that is there as it is.
        return is_ours and _AUTOMATIC_ATTRIBUTES.issuperset(names) and (node.produced or not S_ISDIR(node.mode))
