"""Why each step of a build ran, and which of them made which others run."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from xtrace.build.analysis.flow import Flow
from xtrace.build.record import BuildRecord, Step
from xtrace.lookup.explain import Explanation, key_differences, nearest

_NAMESAKES_COMPARED = 8


class Difference(NamedTuple):
    """One thing that differed from a step's earlier run."""

    text: str
    writer: int | None = None
    """The step of this build that wrote the file."""

    def __str__(self) -> str:
        return f"{self.text} (written by step {self.writer})" if self.writer else self.text


class MissCause(NamedTuple):
    """Why one step ran."""

    step: Step
    phase: str = ""
    differences: Sequence[Difference] = ()
    caused_by: Sequence[int] = ()
    """The steps that also ran, and wrote something that differed."""
    compared_with: str = ""
    """For the weak phase: the run whose step this one differs from."""
    confirmation: str = ""

    @property
    def reasons(self) -> list[str]:
        differences = list(map(str, self.differences))
        if self.step.outcome == "uncacheable":
            return [f"not stored: {self.step.reason}", *differences]
        return differences or [self.step.reason]


def explain_misses(flow: Flow, earlier: Iterable[tuple[str, BuildRecord]]) -> dict[int, MissCause]:
    """Why each step that ran did so. `earlier` is builds by run id, newest first, and is read only as far as needed."""
    found: dict[int, MissCause] = {}
    unknown: dict[int, Explanation] = {}
    for step in (step for step in flow.steps.values() if not step.was_replayed):
        explanation = Explanation.decode(step.explanation)
        found[step.id] = _from_changes(step, explanation, flow) if explanation else MissCause(step)
        if explanation and explanation.phase == "weak":
            unknown[step.id] = explanation
    builds = iter(earlier)
    while unknown and (build := next(builds, None)):
        for number, differences in list(_compared(unknown, flow, build[1])):
            found[number] = found[number]._replace(differences=differences, compared_with=build[0])
            del unknown[number]
    return found


def _from_changes(step: Step, explanation: Explanation, flow: Flow) -> MissCause:
    writers = [_writer_of_change(change, step, flow) for change in explanation.changes]
    differences = [
        Difference(text, by.id if by else None) for text, by in zip(explanation.changes, writers, strict=True)
    ]
    causes = sorted({writer.id for writer in writers if writer and not writer.was_replayed})
    return MissCause(step, explanation.phase, differences, causes, confirmation=explanation.confirmation)


def _writer_of_change(change: str, step: Step, flow: Flow) -> Step | None:
    """The step that wrote the file which a change names. The path may hold spaces, so the longest one wins."""
    path = change
    while path := path.rpartition(" ")[0]:
        if writer := flow.writer(path, step):
            return writer
    return None


def _compared(
    unknown: dict[int, Explanation], flow: Flow, build: BuildRecord
) -> Iterator[tuple[int, list[Difference]]]:
    """How each step's key differs from that of its counterpart in an earlier build, if it has one."""
    stored = defaultdict(list)
    for step in (step for step in build.steps if step.strong and step.explanation):
        for name in _names(step):
            stored[name].append(step)
    for number, explanation in unknown.items():
        namesakes = next(filter(None, map(stored.get, _names(flow.steps[number]))), [])[:_NAMESAKES_COMPARED]
        others = {str(step.id): known for step in namesakes if (known := Explanation.decode(step.explanation))}
        if other := nearest(explanation, others):
            texts = list(key_differences(others[other], explanation)) or ["its result has been removed from the cache"]
            yield number, list(map(Difference, texts))


def _names(step: Step) -> Iterator[Hashable]:
    """The names by which a step is known from one build to the next: its command, and then each of its outputs."""
    yield tuple(step.argv), step.cwd
    yield from ((step.is_leaf, output.path) for output in step.outputs)
