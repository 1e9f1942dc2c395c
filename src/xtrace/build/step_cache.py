"""Looking a step up as it starts, and storing it as it ends."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from stat import S_ISLNK
from typing import BinaryIO, NamedTuple, Protocol

from xtrace.build import archive
from xtrace.build.captured_output import CapturedOutput, describe_streams
from xtrace.build.check_names import roots_of_step
from xtrace.build.choice import choose, is_worth_storing
from xtrace.build.environment import EnvironmentCipher
from xtrace.build.record import BuildRecord, Step, is_system_path, summary_of_dropped
from xtrace.build.request import StepAnswer, StepRequest, StepVerdict
from xtrace.build.streams import shapes_of
from xtrace.lookup.cache import Cache
from xtrace.lookup.candidate import ANY_TIME
from xtrace.lookup.confirm.trials import Trial
from xtrace.lookup.key.facts import Facts, other_descriptors
from xtrace.lookup.outcomes import CacheReport, Hit, Miss
from xtrace.lookup.result import StoredOutput
from xtrace.lookup.save.failures import is_repeatable_failure
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.digest import Digest
from xtrace.model.pathset import FILE_TYPES, Kind, Output, OutputKind, PathsByKind
from xtrace.model.roots import Roots
from xtrace.record.fs.states import read_state
from xtrace.record.recorder import record
from xtrace.record.run import Effect, Run, Source
from xtrace.record.step_summary import StepEffects, StepOutput, encode_groups, encode_summary, group_entries
from xtrace.store.protocol import StoreError
from xtrace.tools.programs import DISPATCHERS, program_name
from xtrace.trace.decode import read_trace
from xtrace.trace.events import Op, State, Trace


def context_of_step(build: Context, request: StepRequest) -> Context:
    """The context of one step: it has the build's roots, rules and ignored paths, but not its declarations."""
    ignore, tool_caches = (
        tuple(glob if glob.startswith("${") else os.path.join(build.cwd, glob) for glob in globs)
        for globs in (build.action.ignore, build.tool_caches)
    )
    action = Action(request.argv, cwd=request.cwd, env={}, ignore=ignore, pass_env=build.action.pass_env)
    action.env = request.env
    salt = {"step": build.roots.rooted(request.program), "streams": describe_streams(request.descriptors) or ""}
    return replace(
        build,
        action=action,
        cwd=request.cwd,
        umask=request.umask,
        descriptors=request.descriptors,
        salt=salt,
        host=request.host,
        tool_caches=tool_caches,
    )


class _Touched(NamedTuple):
    """The paths of a step that ran or hit, as its summary needs them."""

    entries: PathsByKind
    pinned_paths: Sequence[str]
    pins: Sequence[str]
    outputs: tuple[Output, ...]


class Priming(Protocol):
    """What a step of a primed build asks of the primer, and tells it."""

    def wait_for_speculation(self, weak: Digest) -> bool: ...

    def post_real_result(self, weak: Digest, strong: Digest | None) -> None: ...


@dataclass
class StepCache:
    """The cache as the steps of one build use it."""

    cache: Cache
    build: Context
    take_warnings: Callable[[], Sequence[str]]
    log: Callable[[str], None]
    priming: Priming | None = None

    def start(self, request: StepRequest, verdict: StepVerdict, is_wanted: Callable[[], bool]) -> StepAnswer:
        """Look a step up, and replay a hit. `verdict` is the answer for a miss."""
        context = self._context(request)
        found = self.cache.lookup(context)
        if isinstance(found, Miss) and self.priming and self.priming.wait_for_speculation(found.weak):
            found = self.cache.lookup(context)
        outcome = found if isinstance(found, Miss) else self._replay(request, context.roots, found, is_wanted)
        if not isinstance(outcome, Miss):
            return outcome
        self.log(f"step {request.id} ({request.program}) runs: {outcome.reason}")
        return StepAnswer(verdict, outcome.state)

    def end(self, request: StepRequest, log: BinaryIO, *, keep_events: bool) -> StepAnswer:
        if not (
            is_worth_storing(request, os.fstat(log.fileno()).st_size) or self.priming or _repeats_a_stored_run(request)
        ):
            self.log(f"step {request.id} ({request.program}) was too quick to be one")
            has_inner = request.run and request.run.inner_count
            return StepAnswer(
                StepVerdict.DONE, record=summary_of_dropped(request.id, request.parent) if has_inner else ""
            )
        context = self._context(request)
        trace = read_trace(log)
        trace.descriptors = request.descriptors
        captured = CapturedOutput(trace)
        run = record(trace, context, captured.spool)
        run.obstacles = [*run.obstacles, *captured.obstacles(run)]
        stored = self.cache.store(context, run, request.miss_state, keeps_failure=is_repeatable_failure(run))
        if stored and stored.report.strong and trace.steps:
            self._keep_inner_steps(stored.report.strong, trace.steps)
        # What kept this step out of the cache may be no obstacle for an enclosing one, which must judge the events.
        # Those events would also let it carry a confirmation over edits, but of many steps they take too long to play.
        is_summarised = stored.is_served or (stored and len(trace.steps or ()) > 1)
        made = _folders_made(trace)
        effects = self._effects_of_run(run, stored.trial, made) if is_summarised and not keep_events else None
        times = (run.ended_ns, run.ended_ns - run.started_ns)
        entries = run.pathset.entries
        touched = _Touched(group_entries(entries), [entry.path for entry in entries], stored.pins, run.pathset.outputs)
        summary = self._summary(request, stored.report, touched, times, effects)
        return StepAnswer(
            StepVerdict.DONE,
            record=context.roots.show_drawn_names(summary),
            stands_for_events=effects is not None,
            kept_folders=list(made.intersection(context.roots.all_absolute(path for path, _ in run.pathset.outputs))),
        )

    def _context(self, request: StepRequest) -> Context:
        return replace(context_of_step(self.build, request), roots=roots_of_step(self.build.roots, request))

    def _replay(self, request: StepRequest, roots: Roots, hit: Hit, is_wanted: Callable[[], bool]) -> StepAnswer | Miss:
        result = hit.result
        before = [read_state(roots.absolute(output.path)) for output in result.outputs]
        if (miss := hit.try_restore(is_wanted)) is not None:
            return miss
        outputs = [_replayed(output, state) for output, state in zip(result.outputs, before, strict=True)]
        located = Facts.LOCATION in result.facts or bool(result.rooted_text)
        sees_streams = Facts.DESCRIPTORS in result.facts
        effects = StepEffects(
            outputs,
            result.temporaries,
            located,
            sees_streams,
            result.used_null,
            result.locks,
            *_conditions(result.trial),
            variables=hit.candidate.variables,
            searches=hit.candidate.searches,
            ordered=hit.candidate.marked(ANY_TIME),
        )
        touched = _Touched(hit.paths_by_kind(), hit.candidate.paths, hit.pins, hit.outputs)
        times = (time.time_ns(), hit.duration_ns)
        summary = self._summary(request, hit.report, touched, times, effects, is_remote=hit.is_remote)
        return StepAnswer(
            StepVerdict.HIT,
            record=roots.show_drawn_names(summary),
            stands_for_events=True,
            spool=hit.spool,
            returncode=hit.returncode,
        )

    def _keep_inner_steps(self, strong: str, summaries: Sequence[str]) -> None:
        store = self.cache.backing_store
        try:
            inner = BuildRecord.of_summaries(summaries, self.build.roots.folders)
            archive.save_inner(store, strong, inner)
        except StoreError:
            return  # They would only have been listed and counted.

    def _effects_of_run(self, run: Run, trial: Trial | None, made: set[str]) -> StepEffects | None:
        """The step's effects for enclosing steps to use, or None if others may have built on them while it ran.

        Others may have filled a place that it emptied, or found a folder that it made, as each `mkdir -p` does. Only
        the events then tell that the step came first. For the folders in `made`, that event is kept.
        """
        old = {path: state for path, _ in run.pathset.outputs if (state := run.before.get(path))}
        old_names = {(state.inode, state.mtime_ns): path for path, state in old.items()}
        outputs = []
        for path, kind in run.pathset.outputs:
            now = read_state(place := run.context.roots.absolute(path))
            is_new_folder = kind == OutputKind.DIRECTORY and path not in old
            if (now and kind == OutputKind.DELETED) or is_new_folder != (place in made):
                return None
            mode, link = (now.mode, now.link) if now else (0, "")
            origin = old_names.get((now.inode, now.mtime_ns), "") if now else ""
            outputs.append(StepOutput(path, kind, old.get(path), mode, link, run.effects[path], origin))
        return StepEffects(
            outputs,
            run.temporaries,
            run.knows_location,
            run.sees_streams,
            run.used_null,
            run.locks,
            *_conditions(trial),
            variables=run.pathset.variables,
            searches=run.pathset.searches,
            ordered=sorted(run.ordered),
        )

    def _summary(
        self,
        request: StepRequest,
        report: CacheReport,
        touched: _Touched,
        end_and_duration_ns: tuple[int, int],
        effects: StepEffects | None,
        *,
        is_remote: bool = False,
    ) -> str:
        self.log(f"step {request.id} ({request.program}): {report.outcome} {report.reason}".rstrip())
        if self.priming:
            self.priming.post_real_result(report.weak, report.strong)
        times = (request.started_ns, *end_and_duration_ns)
        step = replace(
            Step(request.id, request.parent, request.argv, request.program, request.cwd, report.outcome, *times),
            reason=report.reason,
            weak=report.weak,
            strong=report.strong,
            is_leaf=choose(request) == StepVerdict.LEAF,
            is_remote=is_remote,
            outputs=touched.outputs,
            explanation=report.explanation,
            warnings=self.take_warnings(),
            umask=request.umask,
            streams=[
                *shapes_of(request.descriptors),
                *other_descriptors(request.descriptors, request.env.get("MAKEFLAGS", "")),
            ],
            environment=EnvironmentCipher(self.build).encrypt(request.env),
            seen={} if program_name(request.executable) in DISPATCHERS else _seen(touched),
        )
        return encode_summary(step.head(), encode_groups(touched.entries), effects)


def _repeats_a_stored_run(request: StepRequest) -> bool:
    """Such a run is there to verify or confirm the other."""
    return bool(request.miss_state and Miss.from_state(request.miss_state).expected)


def _folders_made(trace: Trace) -> set[str]:
    """The real paths of the folders whose making an enclosing step can play without this step's other events.

    That excludes one that was taken away again, or whose name led through a link or through a folder that is gone.
    """
    spellings, altered = defaultdict[str, set[str]](set), set[str]()
    for change in trace.changes:
        if not change.target or change.error:
            continue
        if change.op == Op.MKDIR:
            spellings[change.target.real].add(change.target.path)
        elif change.op in (Op.RMDIR, Op.RENAME, Op.SYMLINK):
            altered.update(operand.real for operand in (change.target, change.source) if operand)

    def leads_to(real: str, spelled: str) -> bool:
        way = [os.path.normpath(path) for path in (spelled, *map(str, PurePath(spelled).parents))]
        return way[0] == real and altered.isdisjoint(way)

    return {real for real, names in spellings.items() if all(leads_to(real, name) for name in names)}


def _conditions(trial: Trial | None) -> tuple[Mapping[str, int], int]:
    """What an enclosing run inherits of a step's trial: what is still to be confirmed, and until when it holds."""
    if not trial:
        return {}, 0
    return {} if trial.is_served(time.time_ns()) else trial.obtained or {Source.CLOCK: 1}, trial.valid_until


def _seen(touched: _Touched) -> dict[str, str]:
    """The value of `Step.seen`: each entry's pin, without the members of a listing."""
    listed = {path for (kind, _), paths in touched.entries.items() if kind is Kind.ENUMERATE for path in paths}
    return {
        path: pin.partition(" ")[0] + "  " if path in listed else pin
        for path, pin in zip(touched.pinned_paths, touched.pins, strict=False)
        if " " in pin and not is_system_path(path)
    }


def _replayed(output: StoredOutput, before: State | None) -> StepOutput:
    in_place = output.created_mode is not None
    effect = Effect(in_place, not output.keeps_mode, bool(output.times), output.created_mode, output.mode_seen)
    permissions = before.mode & 0o7777 if before and output.keeps_mode else output.mode
    mode = FILE_TYPES[output.kind] | permissions if output.kind in FILE_TYPES else 0
    return StepOutput(
        output.path, output.kind, before, mode, output.link if S_ISLNK(mode) else "", effect, output.times_from
    )
