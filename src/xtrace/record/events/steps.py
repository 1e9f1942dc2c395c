"""Playing a step's summary in the tree. The tool rules have been applied to it already."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import starmap
from stat import S_IFMT, S_ISDIR

from xtrace.model.pathset import Kind
from xtrace.model.roots import Roots
from xtrace.model.variables import ALL, LOADER_CACHE, WALKED
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.resolver import Resolver
from xtrace.record.fs.tree import Change, PathNode, Tree
from xtrace.record.run import Effect, Lock
from xtrace.record.step_summary import StepOutput, decode_effects, entries_line, parse_group
from xtrace.record.summary_file import load_summary
from xtrace.trace.events import Event, Op, Operand

_BITS = {
    Kind.READ: AccessBit.READ,
    Kind.PROBE: AccessBit.PROBE,
    Kind.MISS: AccessBit.MISS,
    Kind.ENUMERATE: AccessBit.LIST,
    Kind.SYMLINK: AccessBit.LINK,
}


def with_steps_unfolded(changes: Iterable[Event], roots: Roots) -> Iterator[Event]:
    """The changes for the first pass, with each step replaced by the removals and creations that have its effect."""
    for change in changes:
        if change.op != Op.STEP:
            yield change
            continue
        outputs = decode_effects(load_summary(change.text)).outputs
        for output in reversed(outputs):
            yield _as_change(Op.RMDIR if _was_folder(output) and not S_ISDIR(output.mode) else Op.WRITE, output, roots)
        for output in outputs:
            if S_ISDIR(output.mode) and not _was_folder(output):
                yield _as_change(Op.MKDIR, output, roots)


def _was_folder(output: StepOutput) -> bool:
    return bool(output.before and S_ISDIR(output.before.mode))


def _as_change(op: int, output: StepOutput, roots: Roots) -> Event:
    path = roots.absolute(output.path)
    return Event(op, 0, path, target=Operand(path, path, output.before))


class StepMerger:
    """The handler for a step's summary, which stands in for the step's events."""

    def __init__(self, tree: Tree, resolver: Resolver, observed: Observations, roots: Roots) -> None:
        self.located = False
        self.sees_streams = False
        self.used_null = False
        self._tree, self._resolver, self._observed, self._roots = tree, resolver, observed, roots
        self._pinned: defaultdict[str, set[str]] = defaultdict(set)
        """The paths that are pinned already, by kind. Most of a step's entries repeat those of earlier steps."""

    def apply(self, event: Event) -> None:
        event = event._replace(text=load_summary(event.text))
        effects = decode_effects(event.text)
        self.located |= effects.located
        self.sees_streams |= effects.sees_streams
        self.used_null |= effects.used_null
        observed = self._observed
        observed.merged_steps.add(event.process)
        observed.obtained_by_steps |= Counter(effects.obtained)
        observed.valid_until = min(filter(None, (observed.valid_until, effects.valid_until)), default=0)
        observed.locks_of_steps += starmap(Lock, effects.locks)
        observed.variables_of_steps.update([ALL] if effects.variables is None else effects.variables)
        observed.searches_of_steps.update(effects.searches)
        observed.steps_set_times |= any(output.effect.times_set for output in effects.outputs)
        observed.steps_pin_loader_cache |= LOADER_CACHE not in effects.searches
        is_unsearched = effects.sees_streams and {ALL, WALKED}.isdisjoint(effects.variables or ())
        moved = {output.path for output in effects.outputs if not output.mode}
        timed: list[PathNode] = []
        ordered = set(effects.ordered) - moved
        for group, paths in json.loads(entries_line(event.text)).items():
            kind, stamped = parse_group(group)
            if kind == Kind.READ and is_unsearched:
                observed.read_by_steps.update(paths)
            if stamped:
                nodes = self._tree.all_at(self._roots.all_absolute(paths))
                timed += [node for node in nodes if node.produced]
                for path, node in zip(paths, nodes, strict=True):
                    is_ordered = path in ordered and not node.produced
                    self._pin(event.process, node, kind, not is_ordered)
                    observed.ordered.update([node] * is_ordered)
                continue
            pinned = self._pinned[group]
            unpinned = [path for path in paths if path not in pinned or path in moved]
            for path, node in zip(unpinned, self._tree.all_at(self._roots.all_absolute(unpinned)), strict=True):
                # A file that was read and is gone may have been renamed, and then its times live on.
                if self._pin(event.process, node, kind, kind == Kind.READ and path in moved):
                    pinned.add(path)
        for node in timed:  # A place that is pinned already may hold another file by now.
            if node.change and node.change.origin:
                node.change.origin.pins |= AccessBit.PROBE | AccessBit.STAMP
        if timed:
            self._observed.timed_steps.append(
                (event.process, [self._node(output.path) for output in effects.outputs], timed)
            )
        dated = {output.path for output in effects.outputs if output.times_from and self._fix_time(output.times_from)}
        for output in effects.outputs:
            effect = output.effect._replace(times_set=True) if output.path in dated else output.effect
            self._apply_output(event.process, self._node(output.path), output, effect)
        for node in map(self._node, effects.temporaries):
            if not node.produced and not node.mode:
                self._resolver.put(node, 0, "", Change(event.process))

    def _node(self, rooted: str) -> PathNode:
        return self._tree.at(self._roots.absolute(rooted))

    def _pin(self, process: int, node: PathNode, kind: Kind, stamped: bool) -> bool:
        """Pin an entry of the step. Returns False if the enclosing run produced what stands there."""
        observed, pins = self._observed, _BITS[kind] | (AccessBit.STAMP if stamped else 0)
        observed.accesses.add(process, kind.value, node.path)
        if kind == Kind.MISS and node.change and node.change.process == process and S_ISDIR(node.mode):
            return False  # The event of making this folder was kept, and has pinned its absence.
        if (kind == Kind.MISS) == bool(node.mode) and not node.kernel:
            observed.add_mismatch(process, node)
        if not node.produced:
            node.pins |= pins
        elif node.mode and node.change:
            node.change.mode_seen |= node.change.in_place and not node.change.mode_set
            if node.change.origin:
                node.change.origin.pins |= pins
        return not node.produced

    def _fix_time(self, rooted: str) -> bool:
        """Pin the mtime of a file from which an output inherited its own. Returns True if a hit would find that time.

        A replayed step leaves a new inode, by which the enclosing run could not tell where the time came from.
        """
        node = self._node(rooted)
        origin = (node.change.origin if node.change else None) if node.produced else node
        if origin and origin.found and not S_ISDIR(origin.found_mode):
            origin.pins |= AccessBit.PROBE | AccessBit.STAMP
            return True
        return bool(node.change and node.change.times_set)

    def _apply_output(self, process: int, node: PathNode, output: StepOutput, effect: Effect) -> None:
        old = node.change
        self._observed.accesses.add(process, "write" if output.mode else "delete", node.path)
        if S_ISDIR(node.mode) and S_ISDIR(output.mode):
            change = old or Change(process, in_place=True)
            self._tree.mark(node, replace(change, mode_set=True, times_set=effect.times_set))
            return
        if old and old.in_place and not effect.in_place:
            self._observed.written_then_replaced.add(node)
        if old and old.in_place and old.mode_seen:
            node.pins |= AccessBit.PROBE if node.found else AccessBit.MISS
        change = Change(
            process, effect.in_place and not node.produced, mode_set=effect.mode_set, times_set=effect.times_set
        )
        change.created_mode, change.mode_seen = effect.created_mode, effect.mode_seen is not None
        # As after a traced chmod, the node keeps the permissions that were seen before it.
        mode = output.mode if effect.mode_seen is None else S_IFMT(output.mode) | effect.mode_seen
        if effect.in_place and old and node.mode:
            mode = node.mode
            change = replace(
                old,
                merely_opened=False,
                mode_set=old.mode_set or change.mode_set,
                mode_seen=old.mode_seen or (change.mode_seen and not old.mode_set),
                times_set=change.times_set,
            )
        self._resolver.put(node, mode, output.link, change)
