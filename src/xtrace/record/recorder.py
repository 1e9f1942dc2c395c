"""From a trace to a run: the events are played again, in a tree that starts as the disk was before the command."""

from dataclasses import replace
from typing import BinaryIO

from xtrace.model.context import Context
from xtrace.model.pathset import Pathset
from xtrace.record.derive.allowlist import never_cached
from xtrace.record.derive.fakeroot import waive_fakeroot
from xtrace.record.derive.location import learned_location
from xtrace.record.derive.obstacles import find_obstacles
from xtrace.record.derive.obtained import find_obtained
from xtrace.record.derive.pathset import DerivedPathset
from xtrace.record.derive.pins import find_locks, set_pins
from xtrace.record.derive.time_order import stamp_ordered
from xtrace.record.derive.tool_caches import ToolCaches, forget_unkept_writes
from xtrace.record.derive.traits import Programs
from xtrace.record.derive.variables import find_variables, first_search_folders
from xtrace.record.events.changes import Changes
from xtrace.record.events.channels import Channels, is_absent_socket
from xtrace.record.events.kernel import KernelFiles
from xtrace.record.events.lookups import Lookups
from xtrace.record.events.observations import Observations
from xtrace.record.events.sockets import Sockets
from xtrace.record.events.steps import StepMerger, with_steps_unfolded
from xtrace.record.events.wine import WINE_OPS, WineEvents
from xtrace.record.fs.before_run import BeforeRun
from xtrace.record.fs.resolver import Resolver
from xtrace.record.fs.stat_snapshot import StatSnapshot
from xtrace.record.fs.states import States
from xtrace.record.fs.tree import Tree
from xtrace.record.run import Run
from xtrace.tools.rules import Trait
from xtrace.trace.events import Event, Op, Trace
from xtrace.trace.spool import read_frames

_BATCH_SIZE = 4096
_LAST_LOOKUP = Op.EXEC
_INDEPENDENT_OF_LOOKUPS = frozenset({Op.FD_READ, Op.FD_WRITE, Op.FD_ESCAPE, Op.FSTAT, Op.GETENV})
"""These need not end a batch of lookups."""


def record(
    trace: Trace,
    context: Context,
    output: BinaryIO | None = None,
    *,
    same_inodes: bool = False,
    snapshot: StatSnapshot | None = None,
) -> Run:
    """Make a run of a trace. Call this, or take the snapshot, as soon as the command has ended.

    A file that changes until then counts as changed during the run. With `same_inodes`, `context.locate` leads to the
    very files that the command saw.
    """
    roots = context.roots
    tree = Tree(BeforeRun(with_steps_unfolded(trace.changes, roots)), trace.started_ns, context.locate, snapshot)
    observed = Observations(len(trace.processes), roots)
    resolver = Resolver(tree, roots)
    channels = Channels(trace, context.action.env, observed)
    steps = _play(trace, context, tree, resolver, observed, channels, same_inodes or not context.locate)

    programs = Programs(trace.processes, context, tree, observed)
    is_ignored = context.matcher(context.action.ignore)
    caches = ToolCaches(context, tree, observed, programs)
    if caches.paths or context.action.ignore:
        forget_unkept_writes(tree, observed, caches, is_ignored)
    set_pins(tree, observed, programs, roots)
    ordered = stamp_ordered(tree, observed, trace.started_ns)
    caches.unpin_overwritten()
    for path in channels.jobserver_paths:
        tree.at(path).pins = 0
    waive_fakeroot(tree, observed, programs)
    used = find_variables(trace, context, tree, observed, programs, is_silent=_is_empty(output))
    derived = DerivedPathset(tree, observed, roots, is_ignored if context.action.ignore else None)
    located = steps.located or resolver.crossed_a_root or learned_location(tree, observed, programs, roots)
    run = Run(
        context,
        trace.returncode,
        trace.processes,
        observed.accesses,
        Pathset((), tuple(derived.outputs), located, used.variables, used.searches),
        incomplete=trace.incomplete,
        obstacles=[
            *find_obstacles(trace, observed, programs, roots, is_ignored),
            *never_cached(context, trace.processes, observed.accesses),
        ],
        before=States(derived.before, derived.absent),
        effects=derived.effects,
        knows_location=located,
        started_ns=trace.started_ns,
        ended_ns=trace.ended_ns,
        output=output,
        sees_streams=steps.sees_streams
        or channels.used_null
        or not all(program.has(Trait.IGNORES_STREAMS) for program in programs.all),
        temporaries=derived.temporaries,
        obtained=find_obtained(trace, tree, observed, programs, roots, ordered),
        ordered=frozenset(roots.all_rooted([node.path for node in ordered])),
        locks=[
            lock for lock in find_locks(tree, observed, programs, roots) if not is_ignored(roots.absolute(lock.path))
        ],
        compares_times=bool(observed.merged_steps) or any(program.has(Trait.USES_TIMES) for program in programs.all),
        logs=[
            roots.rooted(node.path)
            for node in tree.changed
            if node.change and programs[node.change.process].has_for(Trait.IGNORES_LOG, node.path)
        ],
        walk=used.walk,
        tool_caches=caches.paths,
        sole_stream=channels.sole_stream,
        left_stdin_alone=channels.left_stdin_alone,
        used_null=channels.used_null or (steps.used_null and channels.inherits_null),
    )
    tree.release()
    observed.inputs.clear()
    observed.failed_reads.clear()
    run.pathset = replace(run.pathset, entries=derived.take_entries())
    return run


def _is_empty(spool: BinaryIO | None) -> bool:
    return spool is not None and next(read_frames(spool), None) is None


def _play(
    trace: Trace,
    context: Context,
    tree: Tree,
    resolver: Resolver,
    observed: Observations,
    channels: Channels,
    same_inodes: bool,
) -> StepMerger:
    steps = StepMerger(tree, resolver, observed, context.roots)
    kernel = KernelFiles(trace.processes, observed, channels)
    searched = first_search_folders(context)
    lookups = Lookups(
        trace.processes, resolver, observed, kernel, channels, same_inodes=same_inodes, first_search_folders=searched
    )
    changes = Changes(context, tree, resolver, observed, kernel, channels)
    sockets = Sockets(observed)
    wine = WineEvents(tree, resolver, observed, context)
    batch: list[Event] = []
    for event in trace.events:
        op = event[0]
        if op <= _LAST_LOOKUP:
            batch.append(event)
            if len(batch) < _BATCH_SIZE:
                continue
        elif op in _INDEPENDENT_OF_LOOKUPS:
            channels.apply(event)
            continue
        if batch:
            lookups.apply(batch)
            batch.clear()
        if op <= _LAST_LOOKUP:
            continue
        if event.target:
            changes.apply(event)
        elif event.op == Op.STEP:
            steps.apply(event)
        elif event.op == Op.SOCKET and is_absent_socket(event):
            batch.append(event._replace(op=Op.PROBE, text=""))
        elif event.op == Op.SOCKET:
            sockets.apply(event)
        elif event.op in WINE_OPS:
            wine.apply(event)
        else:
            channels.apply(event)
    lookups.apply(batch)
    sockets.finish()
    wine.finish()
    return steps
