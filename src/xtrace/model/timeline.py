"""When each part of a command ran, and which parts waited for which."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple


class Span(NamedTuple):
    """A step of a build, or a job of a run that was only traced."""

    id: int
    parent: int | None
    """None for the command itself, whose id is 0."""
    label: str
    argv: Sequence[str]
    cwd: str
    started_ns: int
    ended_ns: int
    outcome: str
    reasons: Sequence[str] = ()

    @property
    def took_ns(self) -> int:
        return max(0, self.ended_ns - self.started_ns)


class FileFlow(NamedTuple):
    """One span wrote a file that a later one read."""

    writer: int
    reader: int
    path: str


@dataclass(frozen=True)
class Timeline:
    """The spans of one run or build, and the files that passed between them."""

    spans: Sequence[Span]
    """By id, so the command comes first and each comes after its parent."""
    file_flows: Sequence[FileFlow]
    workers: Collection[int]
    """The spans that do work of their own, and do not just wait for those inside them."""
    of_steps: bool = False

    @cached_property
    def by_id(self) -> dict[int, Span]:
        return {span.id: span for span in self.spans}

    @cached_property
    def critical_path(self) -> list[Span]:
        """The chain of spans, each reading a file of the one before, that took longest. More cores would not shorten
        it.
        """
        writers = defaultdict(list)
        for writer, reader, _ in self.file_flows:
            writers[reader].append(self.by_id[writer])
        longest: dict[int, tuple[int, int | None]] = {}
        for span in (span for span in self.spans if span.id in self.workers):
            chains = [(longest[w.id][0] + _time_after(w, span), w.id) for w in writers[span.id] if w.id in longest]
            longest[span.id] = max([(span.took_ns, None), *chains], key=lambda chain: chain[0])
        path, last = [], max(longest, key=lambda id: longest[id][0], default=None)
        while last is not None:
            path.append(self.by_id[last])
            last = longest[last][1]
        return path[::-1] if path and path[0].took_ns else []

    @property
    def critical_ns(self) -> int:
        path = self.critical_path
        return path[0].took_ns + sum(map(_time_after, path, path[1:])) if path else 0

    @cached_property
    def lanes(self) -> dict[int, int]:
        """The row to draw each span in. No two in a row overlap, except that a covered step lies on its parent."""
        lanes: dict[int, int] = {}
        busy: list[tuple[int, int]] = []
        free: list[int] = []
        for span in sorted(self.spans, key=lambda span: (span.parent is not None, span.started_ns, span.id)):
            if span.outcome == "covered" and span.parent in lanes:
                lanes[span.id] = lanes[span.parent]
                continue
            while busy and busy[0][0] <= span.started_ns:
                heapq.heappush(free, heapq.heappop(busy)[1])
            lanes[span.id] = heapq.heappop(free) if free else len(busy)
            heapq.heappush(busy, (span.ended_ns, lanes[span.id]))
        return lanes


def label_of(program: str, argv: Sequence[str], written: Iterable[str]) -> str:
    """A label such as `gcc lvm.o`: the program, and the file that it wrote which its arguments name best."""
    named = {word.rpartition("/")[2] for word in argv[1:]}
    names = (path.rpartition("/")[2] for path in written)
    best = min(names, key=lambda name: (name not in named, name.endswith(".d"), name), default="")
    return f"{program.rpartition('/')[2]} {best}".rstrip()


def duration(ns: int) -> str:
    if ns < 1e9:
        return f"{ns / 1e6:.1f} ms"
    if ns < 600e9:
        return f"{ns / 1e9:.1f} s"
    return f"{ns / 60e9:.0f} min" if ns < 7200e9 else f"{ns / 3600e9:.1f} h"


def _time_after(earlier: Span, span: Span) -> int:
    return max(0, span.ended_ns - max(span.started_ns, earlier.ended_ns))
