"""Events that change files, played in the tree. A change also depends on what it finds."""

import errno
import os
from dataclasses import replace
from stat import S_IFDIR, S_IFIFO, S_IFLNK, S_IFMT, S_IFREG, S_IMODE, S_ISDIR, S_ISREG
from typing import NamedTuple

from xtrace.model.context import Context
from xtrace.model.reasons import Reason
from xtrace.record.events.channels import Channels
from xtrace.record.events.kernel import KernelFiles
from xtrace.record.events.lookups import PASSING_ERRORS
from xtrace.record.events.observations import AccessBit, Observations, existence_bit
from xtrace.record.fs.before_run import has_name
from xtrace.record.fs.resolver import Resolver
from xtrace.record.fs.tree import Change, PathNode, Tree
from xtrace.trace.events import Event, Flag, Op, Operand

_ADJUSTMENTS = {Op.CHMOD: "chmod", Op.CHOWN: "chown", Op.UTIME: "utime", Op.SET_XATTR: "xattr"}
# The tracer does not report which type mknod makes. Any but a FIFO shows when it is opened or left behind.
_CREATIONS = {Op.MKDIR: ("mkdir", S_IFDIR), Op.SYMLINK: ("link", S_IFLNK), Op.MKNOD: ("create", S_IFIFO)}
# The supervisor translates these. By any other way, such as a link to one of them, it reaches its own /proc/self.
_NAMES_OF_SELF = ("/proc/self/", "/proc/thread-self/", "/dev/fd/", "/dev/stdin", "/dev/stdout", "/dev/stderr")


class _Carried(NamedTuple):
    """A file on its way to another name."""

    below: str
    """Its path from the renamed folder, with a leading slash."""
    mode: int
    link: str
    change: Change


class Changes:
    """The handler for events that create, write, rename or remove something, or change its metadata."""

    def __init__(
        self,
        context: Context,
        tree: Tree,
        resolver: Resolver,
        observed: Observations,
        kernel: KernelFiles,
        channels: Channels,
    ) -> None:
        self._context, self._tree, self._resolver = context, tree, resolver
        self._observed, self._kernel, self._channels = observed, kernel, channels
        self._cleared: set[PathNode] = set()
        """Places that were empty already when the command tried to remove them."""

    def apply(self, event: Event) -> None:
        source = self._place(event, event.source) if event.source else None
        target = self._place(event, event.target) if event.target else None
        op, process = event.op, event.process
        if event.error:
            self._learn_from_failure(event, source, target)
        elif not target:
            if op == Op.UTIME and not event.flags & Flag.NOW:
                self._observed.set_times.add(process)
        elif op == Op.WRITE:
            self._open(event, target)
        elif op in _CREATIONS:
            self._create(process, target, *_CREATIONS[op], event.text)
        elif op in _ADJUSTMENTS:
            self._adjust(event, target)
        elif op == Op.LINK:
            self._link(process, source, target)
        elif op == Op.RENAME and source:
            self._rename(event, source, target)
        elif op in (Op.UNLINK, Op.RMDIR):
            self._observed.access(
                process, target, AccessBit.LIST if op == Op.RMDIR else existence_bit(target), "delete"
            )
            self._vacate(process, target, was_seen=False)

    def _place(self, event: Event, operand: Operand) -> PathNode | None:
        """The node of an operand. None for what is no ordinary named file: a pipe, an unlinked or inherited file, a
        device.
        """
        if event.flags & Flag.BY_DESCRIPTOR and operand is event.target:
            if operand.before and self._channels.use_inherited(event, operand.before.device, operand.before.inode):
                return None
            node = self._tree.at(operand.real) if has_name(operand) else None
        else:
            node = self._resolve(event, operand) if operand.path.startswith("/") else None
        if node and node.kernel:
            self._kernel.apply(event, node)
            if not event.error and not (event.op == Op.WRITE and node.mode):
                self._observed.add_obstacle(Reason.KERNEL_FILE, event.process, "changed {}", node.path)
            return None
        return node

    def _resolve(self, event: Event, operand: Operand) -> PathNode | None:
        path = operand.path.rstrip("/") or "/"
        node, trail, rest = self._resolver.resolve(path, False)
        if node.link and node.path != operand.real:
            node, trail, rest = self._resolver.resolve(path, True)
        self._observed.traverse(event.process, trail)
        if rest and node is self._resolver.proc:
            if not rest[0].isdigit() and not path.startswith(_NAMES_OF_SELF):
                self._observed.add_obstacle(
                    Reason.KERNEL_FILE, event.process, "went through {} by a way unknown", f"/proc/{rest}"
                )
            device, inode = (operand.before.device, operand.before.inode) if operand.before else (0, 0)
            reached = event._replace(text=operand.real, device=device, inode=inode)
            leads_out = self._kernel.apply_in_process_folder(reached, rest)
            return self._tree.at(operand.real) if leads_out and has_name(operand) else None
        if operand.before and not operand.before.links:
            return None
        if node.path != operand.real and not event.error:
            self._observed.add_mismatch(event.process, node)
            return self._tree.at(operand.real) if has_name(operand) else node
        is_comparable = path == operand.path and node.path == operand.real and not (node.change or node.kernel)
        if is_comparable and bool(operand.before) != bool(node.mode):
            self._observed.add_mismatch(event.process, node)
        return node

    def _learn_from_failure(self, event: Event, source: PathNode | None, target: PathNode | None) -> None:
        process, error = event.process, event.error
        for node in filter(None, (source, target)):
            self._observed.access(process, node, existence_bit(node))
            if error in PASSING_ERRORS:
                self._observed.add_obstacle(Reason.IO_ERROR, process, f"met '{os.strerror(error)}' at {{}}", node.path)
            if error not in (errno.EEXIST, errno.ENOENT) and node.parent:
                self._observed.refused_in(process, node.parent)
        if not target:
            return
        if event.op == Op.UNLINK and error == errno.ENOENT:
            self._cleared.add(target)
        creates = event.op in _CREATIONS or event.source or event.flags & Flag.CREATE
        if error == errno.ENOENT and creates and target.parent:
            self._observed.traverse(process, [target.parent])
        elif error in (errno.ENOTEMPTY, errno.EEXIST) and _needs_empty_folder(event) and S_ISDIR(target.mode):
            self._observed.access(process, target, AccessBit.LIST)
        elif error == errno.ENXIO:
            self._channels.open_special(process, target, S_IFMT(target.mode))

    def _open(self, event: Event, node: PathNode) -> None:
        process, flags, observed = event.process, event.flags, self._observed
        if node.mode and not S_ISREG(node.mode):
            observed.access(process, node, AccessBit.PROBE)
            self._channels.open_special(process, node, S_IFMT(node.mode))
            return
        joins_others = flags & (Flag.APPEND | Flag.TRUNCATE | Flag.EXCLUSIVE) == Flag.APPEND and not node.produced
        if node.mode and not flags & Flag.TRUNCATE:
            if flags & Flag.READABLE or not node.produced:
                observed.access(process, node, AccessBit.READ if flags & Flag.READABLE else AccessBit.CARRY)
            if flags & Flag.READ_ONLY:
                return
            if not node.change:
                self._tree.mark(node, Change(process, in_place=True, merely_opened=True))
        elif not (node.mode and node.produced):
            self._begin_file(event, node)
        if node.change and joins_others and node not in self._cleared:
            node.change.appended = True
        if node.change and node.change.in_place and (before := node.before) and before.links > 1:
            observed.add_obstacle(Reason.HARD_LINK, process, "wrote to {}, which has other names", node.path)
        observed.accesses.add(process, "write", node.path)
        observed.written[process].append(node)

    def _begin_file(self, event: Event, node: PathNode) -> None:
        """Create or empty the file. With both flags, as for `>`, it does not matter which."""
        process, flags = event.process, event.flags
        if flags & (Flag.CREATE | Flag.TRUNCATE | Flag.EXCLUSIVE) != Flag.CREATE | Flag.TRUNCATE and not node.produced:
            self._observed.pin(process, node, existence_bit(node))
        if not node.mode:
            self._observed.accesses.add(process, "create", node.path)
        self._need_folder(process, node)
        if flags & Flag.EXCLUSIVE:
            self._observed.made_exclusively.setdefault(node, process)
        created_mode = S_IMODE(event.mode) if flags & Flag.CREATE else None
        change = Change(process, in_place=not node.produced and not flags & Flag.EXCLUSIVE, created_mode=created_mode)
        if node.mode and node.change:
            change = replace(node.change, merely_opened=False)
        self._resolver.put(node, node.mode or S_IFREG | (created_mode or 0), "", change)

    def _create(self, process: int, node: PathNode, op: str, mode: int, link: str) -> None:
        self._observed.access(process, node, AccessBit.MISS, op)
        self._observed.made_exclusively.setdefault(node, process)
        self._need_folder(process, node)
        self._resolver.put(node, mode, link, Change(process))

    def _adjust(self, event: Event, node: PathNode) -> None:
        process, op = event.process, event.op
        self._observed.accesses.add(process, _ADJUSTMENTS[op], node.path)
        if not node.produced:
            self._observed.access(process, node, AccessBit.CARRY if S_ISREG(node.mode) else existence_bit(node))
        change = node.change or Change(process, in_place=True)
        self._tree.mark(node, change)
        change.merely_opened = False
        change.mode_set |= op == Op.CHMOD
        change.attributes_set |= op in (Op.CHOWN, Op.SET_XATTR)
        if op == Op.UTIME and not event.flags & Flag.KEEPS_MTIME:
            change.times_set = not event.flags & Flag.NOW
            if change.times_set:
                self._observed.set_times.add(process)
                self._observed.dated[process].append(node)
            if change.times_set and not S_ISREG(node.mode):
                self._observed.set_folder_times.add(process)

    def _link(self, process: int, source: PathNode | None, target: PathNode) -> None:
        # What was done to a file while it had no name is not known.
        unnamed = _Carried("", S_IFREG, "", Change(process, times_set=True, attributes_set=True))
        carried = self._carry(process, source, "") if source else unnamed
        self._create(process, target, "link", carried.mode, carried.link)
        target.change = carried.change
        self._observed.written[process].append(target)

    def _rename(self, event: Event, source: PathNode, target: PathNode) -> None:
        process = event.process
        if _is_one_file(event):
            self._observed.traverse(process, (source, target))
            if source is not target and not (source.produced and target.produced):
                self._observed.add_obstacle(
                    Reason.HARD_LINK, process, "renamed a file to {}, its other name", target.path
                )
            return
        returning = self._take(process, target) if event.flags & Flag.EXCHANGE else []
        if S_ISDIR(source.mode) and S_ISDIR(target.mode):
            self._observed.access(process, target, AccessBit.LIST)
        elif (
            event.flags & Flag.EXCLUSIVE or S_ISDIR(source.mode) or S_IFMT(target.mode) not in (0, S_IFMT(source.mode))
        ):
            self._observed.access(process, target, existence_bit(target))
        self._need_folder(process, target)
        self._settle_mode(process, target, was_seen=False)
        self._deliver(process, self._take(process, source), target)
        self._deliver(process, returning, source)

    def _take(self, process: int, top: PathNode) -> list[_Carried]:
        nodes = [top]
        for node in nodes:
            try:
                nodes += self._tree.members(node) if S_ISDIR(node.mode) else ()
            except OSError:
                self._observed.add_obstacle(
                    Reason.INPUT_CHANGED, process, "renamed {}, which cannot be listed now", node.path
                )
        carried = [self._carry(process, node, node.path[len(top.path) :]) for node in nodes]
        for node in nodes:
            self._observed.accesses.add(process, "delete", node.path)
            self._vacate(process, node, was_seen=True)
        return carried

    def _carry(self, process: int, node: PathNode, below: str) -> _Carried:
        old = node.change or Change(process)
        change = Change(process, times_set=old.times_set, attributes_set=old.attributes_set, origin=old.origin)
        if not node.produced:
            whole = (
                AccessBit.LIST if S_ISDIR(node.mode) else AccessBit.CARRY if S_ISREG(node.mode) else existence_bit(node)
            )
            self._observed.access(process, node, whole)
            change.origin, change.attributes_set = node, True
        self._settle_mode(process, node, was_seen=True)
        return _Carried(below, node.mode, node.link, change)

    def _deliver(self, process: int, carried: list[_Carried], top: PathNode) -> None:
        for below, mode, link, change in carried:
            node = self._tree.at(top.path + below)
            self._observed.accesses.add(process, "rename", node.path)
            self._observed.written[process].append(node)
            self._resolver.put(node, mode, link, change)

    def _vacate(self, process: int, node: PathNode, *, was_seen: bool) -> None:
        self._settle_mode(process, node, was_seen=was_seen)
        self._resolver.put(node, 0, "", Change(process))

    def _settle_mode(self, process: int, node: PathNode, *, was_seen: bool) -> None:
        """Pin the file that was written in place, if its mode had an effect. Such a file has its predecessor's mode."""
        if not ((change := node.change) and change.in_place):
            return
        self._observed.written_then_replaced.add(node)
        if change.mode_seen or (was_seen and not change.mode_set):
            self._observed.pin(process, node, AccessBit.PROBE if node.found else AccessBit.MISS)

    def _need_folder(self, process: int, node: PathNode) -> None:
        folder = node.parent
        if folder and not S_ISDIR(folder.mode):
            self._observed.add_mismatch(process, folder)
        elif folder and not folder.produced and not f"{self._context.cwd}/".startswith(f"{folder.path.rstrip('/')}/"):
            self._observed.traverse(process, [folder])


def _needs_empty_folder(event: Event) -> bool:
    return event.op == Op.RMDIR or (event.op == Op.RENAME and not event.flags & Flag.EXCLUSIVE)


def _is_one_file(event: Event) -> bool:
    """Are the event's source and target names of one file? A rename between them does nothing."""
    source, target = event.source and event.source.before, event.target and event.target.before
    return bool(source and target and (source.device, source.inode) == (target.device, target.inode))
