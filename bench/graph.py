"""A revision in which nothing has changed, against the size of the graph and against bare lstat calls."""

import os
import time
from collections.abc import Callable
from contextlib import chdir

import xtrace
from bench.harness import Bench, Case

SMALL, LARGE = 10_000, 100_000
DEPTH = 10_000
_PER_FOLDER = 1000


def run(bench: Bench) -> None:
    with chdir(bench.workspace("files")):
        paths = _make_files(LARGE)
        small, large = _Sum(bench, SMALL), _Sum(bench, LARGE)
        cases = [
            Case("lstat", lambda: _lstat_each(paths)),
            Case(f"{LARGE:,} tasks and as many files", large.ask_for_total, target=30),
            Case("the same, each value asked for", large.ask_for_each, target=30),
            Case(f"{SMALL:,} tasks and as many files", small.ask_for_total),
        ]
        medians = bench.compare(f"A revision without changes, against lstat of {LARGE:,} files", cases, rounds=5)
        bench.report("ten times the nodes", medians[cases[1].name] / medians[cases[3].name], "x the time", target=13)
        bench.report("tasks that ran again", len(small.ran) + len(large.ran), "tasks", target=0)
        bench.section(f"A chain {DEPTH:,} deep")
        bench.report("tasks that ran again", _reruns_of_chain(bench), "tasks", target=0)


def _path(number: int) -> str:
    return f"{number // _PER_FOLDER}/{number}"


def _make_files(count: int) -> list[str]:
    for folder in range(count // _PER_FOLDER):
        os.mkdir(str(folder))
    for number in range(count):
        with open(_path(number), "w") as file:
            file.write(str(number))
    time.sleep(0.1)  # The stamp of a younger file is not trusted.
    return [_path(number) for number in range(count)]


def _lstat_each(paths: list[str]) -> None:
    for path in paths:
        os.lstat(path)


class _Sum:
    """A task for each file, and one over them all. Each revision has a new Graph, which remembers nothing."""

    def __init__(self, bench: Bench, count: int) -> None:
        self._store, self._count = bench.scratch / f"store-{count}", count
        self.ran: list[str] = []
        self.ask_for_total()
        self.ran.clear()

    def ask_for_total(self) -> None:
        graph, _, total = self._define()
        with graph:
            total(self._count)

    def ask_for_each(self) -> None:
        graph, number, _ = self._define()
        with graph:
            for index in range(self._count):
                number(_path(index))

    def _define(self) -> tuple[xtrace.Graph, Callable[[str], int], Callable[[int], int]]:
        graph, ran = xtrace.Graph(self._store), self.ran

        @graph.task
        def number(path: str) -> int:
            ran.append(path)
            return int(graph.read_bytes(path))

        @graph.task
        def total(count: int) -> int:
            ran.append("total")
            return sum(number(_path(index)) for index in range(count))

        return graph, number, total


def _reruns_of_chain(bench: Bench) -> int:
    graph, ran = xtrace.Graph(bench.scratch / "store-chain"), []

    @graph.task
    def link(depth: int) -> int:
        ran.append(depth)
        return link(depth - 1) + 1 if depth else int(graph.read_bytes(_path(0)))

    for _ in range(2):
        ran.clear()
        with graph:
            link(DEPTH)
    return len(ran)
