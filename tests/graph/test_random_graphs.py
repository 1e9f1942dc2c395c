"""Random graphs whose dependencies change with their files, against a model that evaluates from scratch."""

import json
import random
from pathlib import Path

import pytest

import xtrace

TASKS, FILES, REVISIONS = 14, 6, 30


def compute(index, read, call):
    """A task's steps are in a file. What it has seen so far chooses between the two halves of each."""
    total = 0
    for step in json.loads(read(f"task{index}")):
        target = step[total % 2]
        total += call(target) if isinstance(target, int) else int(read(target) or 0)
    return total % 3


def random_steps(chance, index):
    def target():
        return chance.randrange(index) if index and chance.random() < 0.6 else f"file{chance.randrange(FILES)}"

    return json.dumps([[target(), target()] for _ in range(chance.randrange(4))])


def read_or_none(read, name):
    try:
        return read(name)
    except FileNotFoundError:
        return None


class Model:
    def __init__(self):
        self.seen = {}
        """What each task saw when it was last run."""

    def evaluate(self, index, seen=None):
        def note(target, answer):
            if seen is not None:
                seen.append((target, answer))
            return answer

        return compute(index, lambda name: note(name, self._now(name)), lambda callee: note(callee, self._now(callee)))

    def note_run(self, index):
        seen = []
        self.evaluate(index, seen)
        assert seen != self.seen.get(index), f"task {index} ran although its dependencies were unchanged"
        self.seen[index] = seen

    def needed(self, index):
        seen = []
        self.evaluate(index, seen)
        return {index}.union(*(self.needed(target) for target, _ in seen if isinstance(target, int)))

    def _now(self, target):
        return self.evaluate(target) if isinstance(target, int) else read_or_none(lambda n: Path(n).read_text(), target)


def revise(store, wanted):
    graph, ran = xtrace.Graph(store, warn=pytest.fail), []

    @graph.task
    def task(index):
        ran.append(index)
        return compute(index, lambda name: read_or_none(graph.read_text, name), task)

    with graph:
        return [task(index) for index in wanted], ran


@pytest.mark.parametrize("seed", range(12))
def test_equals_scratch_and_runs_nothing_needless(here, seed):
    chance, model = random.Random(seed), Model()
    for index in range(TASKS):
        here.write(f"task{index}", random_steps(chance, index))
    for _ in range(REVISIONS):
        for _ in range(chance.randrange(3)):
            index, name, luck = chance.randrange(TASKS), f"file{chance.randrange(FILES)}", chance.random()
            if luck < 0.25:
                here.write(f"task{index}", random_steps(chance, index))
            elif luck < 0.4:
                Path(name).unlink(missing_ok=True)
            else:
                here.write(name, str(chance.randrange(5)))
        wanted = chance.sample(range(TASKS), 3)
        values, ran = revise(here.env["XTRACE_DIR"], wanted)
        assert values == [model.evaluate(index) for index in wanted]
        assert set(ran) <= set().union(*map(model.needed, wanted))
        for index in ran:
            model.note_run(index)
