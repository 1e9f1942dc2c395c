"""One revision: each task that is asked for is marked green or run, once."""

import os
import posix
from collections.abc import Callable, Mapping
from functools import partial
from itertools import takewhile
from threading import get_ident
from typing import Any, TypeAlias

from xtrace.graph.evaluate.deep_calls import is_stack_half_full, on_fresh_stack
from xtrace.graph.evaluate.resources import GraphResources
from xtrace.graph.evaluate.task_code import TaskCode
from xtrace.graph.evaluate.task_marker import TaskMarker
from xtrace.graph.marking import Edge
from xtrace.graph.node import ANONYMOUS, CODE, NEEDS_CALLER, TASK, TaskNode, fingerprint_of, to_json, without_stamps
from xtrace.graph.observe import active_tasks, imports
from xtrace.graph.observe.recording import Recording
from xtrace.graph.task import Arguments, Task, key_arguments, task_name
from xtrace.graph.values import NotPlain, Undecodable
from xtrace.lookup.result import StoredOutput
from xtrace.model.errors import XtraceError

DEPTH_LIMIT = 50_000
_CYCLE_STEPS_SHOWN = 20

_Task: TypeAlias = Task[..., Any]


class Revision:
    """Answers the calls of tasks within one `with graph:` block."""

    _program: TaskCode
    _marker: TaskMarker

    def __init__(self, tasks: Mapping[str, _Task], resources: GraphResources) -> None:
        self.resources = resources
        self.running: list[Recording] = []
        self.thread: int | None = get_ident()
        """The thread that may call tasks. None once the revision has ended."""
        self._tasks = tasks
        self._calls: dict[str, tuple[_Task, Arguments]] = {}
        """The running calls, outermost first."""
        self._has_run = False
        self._begin(TaskCode({}, resources.roots))

    def call(self, task: _Task, args: tuple[object, ...], kwargs: Mapping[str, object]) -> Any:
        watched = active_tasks.thread.recordings
        active_tasks.thread.recordings = ()
        try:
            self._check_caller(task, bool(watched))
            if self.running:
                return self._call_from(self.running[-1], task, task.bind(args, kwargs))
            return self._call_from_outside(task, task.bind(args, kwargs))
        except BaseException:
            # Nothing is kept of a task that raises, so there is nothing for one that catches the error to depend on.
            for recording in active_tasks.current() if watched is None else watched:
                recording.mark_unrepeatable()
            raise
        finally:
            active_tasks.thread.recordings = watched

    def _check_caller(self, task: _Task, is_in_a_task: bool) -> None:
        if get_ident() != self.thread:
            raise XtraceError(f"the task {task.name} was called from another thread than the one in `with graph:`")
        if is_in_a_task and not self.running:
            raise XtraceError(f"the task {task.name} was called from a task of another graph")
        if self.running and posix.getcwd() != self._program.cwd:
            raise XtraceError(f"the task {task.name} was called from a task that has changed the working directory")

    def _call_from(self, caller: Recording, task: _Task, arguments: Arguments) -> Any:
        if not self.resources.outputs.seen.isdisjoint(caller.before_task()):
            self._forget_what_was_marked_ahead(caller)
        edge, value = self._evaluate(task, arguments)
        caller.depend_on_task(edge)
        self._program.code.clear_memos()
        return value

    def _forget_what_was_marked_ahead(self, caller: Recording) -> None:
        """Have tasks marked again, because the caller has removed outputs that their marking put in place."""
        marker = self._marker
        start = marker.visited.get(next(reversed(self._calls), ""))
        ahead = takewhile(lambda key: key != start and key not in caller.callees, reversed(marker.fingerprints))
        for key in [key for key in ahead if key[0] in (TASK, ANONYMOUS) and key not in self._calls]:
            del marker.fingerprints[key]
            marker.visited.pop(key, None)
            self._values.pop(key, None)

    def _call_from_outside(self, task: _Task, arguments: Arguments) -> Any:
        self._notice_changes()
        try:
            return self._evaluate(task, arguments)[1]
        finally:
            if self._has_run:
                self._has_run = False
                self._program.code.accept_changes()

    def _notice_changes(self) -> None:
        """Catch up with the program, which may have defined a task, set a constant or changed folder between calls."""
        old = self._program
        if old.tasks is not self._tasks or old.may_have_changed():
            new = TaskCode(self._tasks, self.resources.roots)
            if old.fingerprints and old.fingerprints.items() <= new.fingerprints.items():
                self._program = new
            else:
                self._begin(new)
        elif old.has_new_tasks:
            old.add_new_tasks()
        else:
            return
        self._marker.fingerprints |= self._program.fingerprints

    def _begin(self, program: TaskCode) -> None:
        self._program = program
        self._marker = TaskMarker(program, self.resources, self._force)
        self._values: dict[str, Callable[[], Any]] = {}
        self._failures: dict[str, Exception] = {}
        """The exceptions of tasks that marking reran, kept until their callers ask for them."""

    def _evaluate(self, task: _Task, arguments: Arguments) -> tuple[Edge, Any]:
        if task.modifiers.anon:
            return self._run_anonymous(task, arguments)
        key = task.key(arguments, self._program.codec)
        if key not in self._values:
            self._mark_or_run(key, task, arguments)
        hint = NEEDS_CALLER if task.needs_caller(arguments) else 0
        return (key, self._marker.fingerprints[key], hint), self._values[key]()

    def _mark_or_run(self, key: str, task: _Task, arguments: Arguments) -> None:
        if key in self._calls:
            raise XtraceError(f"the tasks form a cycle: {self._cycle(key)}")
        if key in self._failures:
            raise self._failures.pop(key)
        if not (self._marker.try_mark_green(key) and self._load(key)):
            self._run(key, task, arguments)

    def _load(self, key: str) -> bool:
        try:
            if key not in self._values:
                self._values[key] = self._program.codec.copier(self.resources.storage.value(self._marker.nodes[key]))
        except Undecodable:
            return False
        return True

    def _force(self, edge: Edge) -> None:
        key, _, hint = edge
        task = self._tasks.get(task_name(key)) if key[0] == TASK else None
        if not task or task.modifiers.anon or hint == NEEDS_CALLER or key in self._calls or key in self._failures:
            return
        try:
            arguments = key_arguments(key, self._program.codec)
        except Undecodable:
            return
        try:
            if task.key(arguments, self._program.codec) == key:
                self._run(key, task, arguments)
        except Exception as error:
            self._failures[key] = error

    def _run(self, key: str, task: _Task, arguments: Arguments) -> None:
        self._marker.visited.setdefault(key, "")
        keeps_value = not (condition := task.modifiers.cache_on_disk_if) or task.apply(condition, arguments)
        self._calls[key] = task, arguments
        try:
            recording, value = self._execute(task, task.own_copies(arguments, self._program.codec))
        finally:
            del self._calls[key]
        fingerprint = self._fingerprint(key, task, value)
        edges, outputs = recording.finish(), self._final_outputs(task, recording)
        self._values[key], self._marker.fingerprints[key] = self._program.codec.copier(value), fingerprint
        if recording.repeatable and task.kept_at:
            node = TaskNode(edges, fingerprint, outputs=self.resources.outputs.keep(outputs))
            node = self.resources.storage.with_value(node, value) if keeps_value else node
            self._save(key, task, node, outputs)

    def _fingerprint(self, key: str, task: _Task, value: str) -> str:
        if not task.modifiers.no_hash:
            return fingerprint_of(value)
        # It is new at each run, unless the task is green and ran only because its value was not kept.
        return self._marker.fingerprints.get(key) or os.urandom(16).hex()

    def _run_anonymous(self, task: _Task, arguments: Arguments) -> tuple[Edge, Any]:
        recording, value = self._execute(task, arguments)
        edges, outputs = recording.finish(), self._final_outputs(task, recording)
        if not (recording.repeatable and task.kept_at):
            return (ANONYMOUS, "", 0), self._program.codec.decode(value)
        node = TaskNode(edges, "", outputs=self.resources.outputs.keep(outputs))
        key = ANONYMOUS + fingerprint_of(to_json([list(map(without_stamps, edges)), node.outputs]))
        if key not in self._marker.fingerprints:
            self._marker.fingerprints[key] = node.fingerprint
            self._save(key, task, node, outputs)
        return (key, node.fingerprint, 0), self._program.codec.decode(value)

    def _final_outputs(self, task: _Task, recording: Recording) -> list[StoredOutput]:
        found = {path: self.resources.outputs.describe(path) for path in recording.outputs}
        for path, digest in recording.declared.items():
            if not ((output := found[path]) and output.blob and output.blob.digest == digest):
                rooted = self.resources.roots.rooted(path)
                raise XtraceError(f"the task {task.name} changed {rooted} after declaring it an output")
        if any(output is None and os.path.lexists(path) for path, output in found.items()):
            recording.mark_unrepeatable("it leaves a special or unreadable file")
        return [output for output in found.values() if output]

    def _save(self, key: str, task: _Task, node: TaskNode, outputs: list[StoredOutput]) -> None:
        if "local" in task.kept_at:
            self.resources.saved.put(key, node)
        if "remote" in task.kept_at and all(output.path.startswith("$") for output in outputs):
            self.resources.storage.share(key, node)

    def _execute(self, task: _Task, arguments: Arguments) -> tuple[Recording, str]:
        """Gives the encoded value."""
        if len(self.running) >= DEPTH_LIMIT:
            raise XtraceError(f"tasks call each other more than {DEPTH_LIMIT:,} deep, at {task.describe(arguments)}")
        recording, self._has_run = self._start_recording(task), True
        body = partial(self._watch, recording, partial(task.apply, task.function, arguments))
        value = on_fresh_stack(body) if self.running and is_stack_half_full() else body()
        if self.thread is None:
            raise XtraceError(f"the task {task.name} was still running when `with graph:` ended")
        if posix.getcwd() != self._program.cwd:
            raise XtraceError(f"the task {task.name} changed the working directory and did not change it back")
        imports.depend_on_imported_modules(recording)
        try:
            return recording, self._program.codec.encode(value)
        except NotPlain as cause:
            raise XtraceError(
                f"the task {task.name} returned {cause}; a task returns plain data, dataclasses and declared outputs"
            ) from None

    def _start_recording(self, task: _Task) -> Recording:
        self._program.code.clear_memos()
        recording = Recording(
            self.resources.files, self.resources.roots, self._program.cwd, partial(self._warn_unrepeatable, task)
        )
        if task.name in self._program.unfollowable:
            recording.mark_unrepeatable(f"it uses {self._program.unfollowable[task.name]}, which cannot be followed")
        else:
            recording.depend((CODE + task.name, self._program.fingerprints[CODE + task.name], 0))
        return recording

    def _watch(self, recording: Recording, body: Callable[[], object]) -> object:
        outer_thread, self.thread = self.thread, self.thread and get_ident()
        self.running.append(recording)
        active_tasks.thread.recordings = (recording,)
        try:
            return body()
        finally:
            active_tasks.thread.recordings = ()
            self.running.pop()
            self.thread = self.thread and outer_thread

    def _warn_unrepeatable(self, task: _Task, cause: str) -> None:
        if task.kept_at:
            self.resources.warn(f"the task {task.name} runs in every revision: {cause}")

    def _cycle(self, key: str) -> str:
        keys = list(self._calls)
        steps = [task.describe(arguments) for task, arguments in map(self._calls.__getitem__, keys[keys.index(key) :])]
        if len(steps) > _CYCLE_STEPS_SHOWN:
            steps[_CYCLE_STEPS_SHOWN - 1 : -1] = [f"({len(steps) - _CYCLE_STEPS_SHOWN} more)"]
        return " -> ".join([*steps, steps[0]])
