"""Events that learn something about a path and change nothing."""

import errno
import os
from collections.abc import Collection, Sequence
from errno import ENOENT
from operator import itemgetter
from stat import S_IFDIR, S_IFMT, S_IFREG, S_ISDIR, S_ISREG

from xtrace.model.reasons import Reason
from xtrace.record.events.channels import Channels
from xtrace.record.events.kernel import KernelFiles
from xtrace.record.events.observations import AccessBit, Observations, existence_bit
from xtrace.record.fs.resolver import Resolver
from xtrace.record.fs.tree import PathNode
from xtrace.trace.events import Event, Flag, Op, Process

# These errors depend on the moment, not on the file.
PASSING_ERRORS = frozenset(
    {errno.EAGAIN, errno.EDQUOT, errno.EIO, errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.ENOSPC, errno.ESTALE}
    | {errno.ETXTBSY}
)
_NOT_FOLLOWED = Flag.NOFOLLOW | Flag.BY_DESCRIPTOR
_SYSTEM_ATTRIBUTES = ("security.", "system.")
# A global is found faster than an attribute of a class.
_OPEN, _STAT, _LIST, _EXEC, _BY_DESCRIPTOR = Op.READ, Op.STAT, Op.LIST, Op.EXEC, Flag.BY_DESCRIPTOR
_MISS, _READ, _STAT_BIT = AccessBit.MISS, AccessBit.READ, AccessBit.STAT


class Lookups:
    """The handler for events that read, probe, miss or list a path."""

    def __init__(
        self,
        processes: Sequence[Process],
        resolver: Resolver,
        observed: Observations,
        kernel: KernelFiles,
        channels: Channels,
        *,
        same_inodes: bool,
        first_search_folders: Collection[str],
    ) -> None:
        """`same_inodes` is false for a command in a view of its own."""
        self._processes, self._resolver, self._observed = processes, resolver, observed
        self._kernel, self._channels, self._same_inodes = kernel, channels, same_inodes
        self._first_search_folders = first_search_folders

    def apply(self, events: Sequence[Event]) -> None:
        """Play lookups with no change between them. A run has more of these than of anything else, by far."""
        events = [event for event in events if not (event[4] & _BY_DESCRIPTOR and _has_no_name(event))]
        paths = list(map(itemgetter(2), events))
        self._note_searches(paths)
        observed, access, same_inodes = self._observed, self._observed.access, self._same_inodes
        for event, node, trail in zip(events, *self._resolver.resolve_plain(paths), strict=True):
            op, process, path, error, flags, mode, _, inode, _, _, _ = event
            rest = ""
            if not node or node.link:
                node, trail, rest = self._resolver.resolve(path, op != Op.READLINK and not flags & _NOT_FOLLOWED)
            if trail:
                observed.traverse(process, trail)
            if rest or node.kernel:
                self._apply_unusual(event, node, rest)
                continue
            if error == ENOENT:
                bits, agrees = _MISS, not node.mode
                if op == _OPEN:
                    observed.failed_reads[process].append(node)
                elif op == Op.PROBE:
                    observed.not_entered.add((process, path))
            elif error:
                bits, agrees = self._failed(event, node)
            else:
                bits = _READ if op == _OPEN and S_ISREG(mode or node.mode or S_IFREG) else self._learned(event, node)
                if mode and not node.change:
                    agrees = mode == node.mode and (inode == node.inode or not same_inodes)
                else:
                    agrees = bool(node.link if op == Op.READLINK else node.mode)
            if op == _STAT:
                bits |= _STAT_BIT
            access(process, node, bits, "exec" if op == _EXEC and not error else "")
            if not agrees:
                self._disagree(process, node, bits & ~_STAT_BIT if error else bits)

    def _note_searches(self, paths: Sequence[str]) -> None:
        joined = "\0".join(["", *paths])
        for folder in self._first_search_folders:
            for after in joined.split(f"\0{folder}/")[1:]:
                name = after.partition("\0")[0].lstrip("/")
                if name not in (".", "..") and "/" not in name:
                    self._observed.sought_along_path.add(name)

    def _apply_unusual(self, event: Event, node: PathNode, rest: str) -> None:
        if rest and node is self._resolver.proc:
            if real := self._kernel.apply_in_process_folder(event, rest):
                self.apply([event._replace(path=real, text="")])
        elif node.kernel:
            self._kernel.apply(event, node)
        else:
            self._stopped_at(event, node)

    def _learned(self, event: Event, node: PathNode) -> int:
        """The AccessBits of a success, other than the opening of a regular file."""
        op = event.op
        if op == _EXEC:
            return AccessBit.CARRY
        if op == _LIST:
            return AccessBit.LIST
        if op != _STAT:
            self._add_side_effects(event, node, S_IFMT(event.mode or node.mode))
        elif event.path == self._processes[event.process].cwd:
            # Shells and compilers check $PWD in this way, and then have no need of getcwd.
            self._observed.told_places.add((event.process, event.path))
        return AccessBit.LINK if node.link or op == Op.READLINK else AccessBit.PROBE

    def _add_side_effects(self, event: Event, node: PathNode, kind: int) -> None:
        if event.op == Op.READ and kind != S_IFDIR:
            self._channels.open_special(event.process, node, kind)
        elif event.op == Op.PROBE and kind == S_IFDIR and not node.produced:
            self._observed.entered.add((event.process, event.path))
        elif event.op == Op.GET_XATTR and event.text and not event.text.startswith(_SYSTEM_ATTRIBUTES):
            self._observed.add_obstacle(Reason.ATTRIBUTES, event.process, "read an extended attribute of {}", node.path)
        elif event.op == Op.GET_XATTR and not event.text and not node.produced:
            self._observed.pin(event.process, node, AccessBit.PROBE | AccessBit.STAMP)  # A stamp covers the attributes.

    def _failed(self, event: Event, node: PathNode) -> tuple[int, bool]:
        """The AccessBits of a lookup that failed with any error but ENOENT, and whether the tree agrees with it."""
        if event.error == errno.EINVAL and event.op == Op.READLINK:
            return AccessBit.PROBE, bool(node.mode) and not node.link
        return self._explain(event, node), True

    def _explain(self, event: Event, node: PathNode) -> int:
        """Pin what else accounts for an error, and return the AccessBits for the path itself."""
        process, error = event.process, event.error
        if error in PASSING_ERRORS:
            self._observed.add_obstacle(Reason.IO_ERROR, process, f"met '{os.strerror(error)}' at {{}}", node.path)
        elif error == errno.ENODATA:
            self._add_side_effects(event, node, S_IFMT(node.mode))
        elif error == errno.ENOTDIR and (S_ISDIR(node.mode) or S_ISDIR(_nearest_present(node).mode)):
            self._disagree(process, node, existence_bit(node))
        elif error == errno.EACCES and node.parent:
            self._observed.refused_in(process, _nearest_present(node.parent))
        return AccessBit.CARRY if error == errno.ENOEXEC and S_ISREG(node.mode) else existence_bit(node)

    def _stopped_at(self, event: Event, node: PathNode) -> None:
        self._observed.access(event.process, node, existence_bit(node))
        if not event.error:
            self._disagree(event.process, node, existence_bit(node))

    def _disagree(self, process: int, node: PathNode, bits: int) -> None:
        if not node.change:
            self._observed.add_mismatch(process, node)
        elif bool(node.found) != bool(bits & AccessBit.MISS):
            # The process raced with a change that another process had logged but not yet made, and saw the old state.
            self._observed.pin(process, node, bits)


def _has_no_name(event: Event) -> bool:
    return bool(event.flags & Flag.UNLINKED) or not event.path.startswith("/")


def _nearest_present(node: PathNode) -> PathNode:
    return next((place for place in (node, *node.ancestors()) if place.mode), node)
