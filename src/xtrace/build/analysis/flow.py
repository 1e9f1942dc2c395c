"""Which step of a build wrote each file that another step read."""

import json
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

from xtrace.build.record import Step
from xtrace.model.pathset import FILES_AND_LINKS, Kind
from xtrace.model.timeline import FileFlow
from xtrace.record.run import Run
from xtrace.record.timeline import WRITING_OPS
from xtrace.tools.programs import DISPATCHERS, program_name

_SEVERAL = -1


class Flow:
    """The files that pass between a build's steps."""

    def __init__(self, steps: Sequence[Step], run: Run | None) -> None:
        self.steps = {step.id: step for step in steps}
        self.written = {step.id: {path for path, kind in step.outputs if kind in FILES_AND_LINKS} for step in steps}
        """By the step itself, not by one inside it."""
        for step in steps:
            if step.parent:
                self.written[step.parent].difference_update(path for path, _ in step.outputs)
        for number, path in _written_around(steps, run) if run else ():
            self.written[number].add(path)
        self._writers: defaultdict[str, list[int]] = defaultdict(list)
        for number, paths in self.written.items():
            for path in paths:
                self._writers[path].append(number)

    def writer(self, path: str, reader: Step) -> Step | None:
        """The last to write the path of those that began before the reader."""
        numbers = self._writers.get(path, [])
        before = bisect_left(numbers, reader.id)
        return self.steps[numbers[before - 1]] if before else None

    @cached_property
    def file_flows(self) -> list[FileFlow]:
        """The files that one step wrote and another read.

        A step that only started others is no reader, though their entries are in its pathset.
        """
        found = [file_flow for step in self.steps.values() for file_flow in self._read_by(step)]
        readers = self._innermost | {file_flow.writer for file_flow in found}
        return [file_flow for file_flow in found if file_flow.reader in readers]

    @property
    def workers(self) -> set[int]:
        writers = (self.steps[number] for number in {file_flow.writer for file_flow in self.file_flows})
        return self._innermost | {step.id for step in writers if program_name(step.program) not in DISPATCHERS}

    @cached_property
    def _innermost(self) -> set[int]:
        return self.steps.keys() - {step.parent for step in self.steps.values()}

    def _read_by(self, step: Step) -> Iterator[FileFlow]:
        groups = (paths for group, paths in json.loads(str(step.entries)).items() if group != Kind.MISS)
        for path in sorted({path for paths in groups for path in self._writers.keys() & paths}):
            if writer := self.writer(path, step):
                yield FileFlow(writer.id, step.id, path)


def _written_around(steps: Sequence[Step], run: Run) -> Iterator[tuple[int, str]]:
    """The files that each step's recipe wrote around it, as in `gen >a.tmp && mv a.tmp a.h`.

    Only a recipe with one step counts.
    """
    step_of = _steps_by_process(steps, run)
    below: dict[int | None, int] = dict(step_of)
    for process in reversed(run.processes):
        if process.index in below and process.parent_index not in step_of:
            below[process.parent_index] = _SEVERAL if process.parent_index in below else below[process.index]
    owner = dict(below)
    for process in run.processes:
        owner.setdefault(process.index, owner.get(process.parent_index, _SEVERAL))
    known = {path for step in steps for path, _ in step.outputs}
    lasting = {path for path, kind in run.pathset.outputs if kind in FILES_AND_LINKS} - known
    for index, op, path in run.accesses:
        if op in WRITING_OPS and path in lasting and owner[index] != _SEVERAL:
            yield owner[index], path


def _steps_by_process(steps: Sequence[Step], run: Run) -> dict[int | None, int]:
    waiting = defaultdict(list)
    for step in reversed(steps):
        waiting[tuple(step.argv), step.cwd].append(step.id)
    programs = (process for process in run.processes[1:] if process.executed)
    return {p.index: namesakes.pop() for p in programs if (namesakes := waiting.get((p.argv, p.cwd)))}
