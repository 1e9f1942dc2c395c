"""Measures things side by side, and reports them against their targets."""

import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from operator import truediv
from pathlib import Path
from typing import NamedTuple, Self

from bench.memory import MemoryWatch

BIN = Path(sys.executable).parent
XTRACE = str(BIN / "xtrace")
QUIET_PATIENCE_S = 0.3
RATIO_NOISE = 0.03


class Case(NamedTuple):
    """One way of doing a piece of work."""

    name: str
    work: Callable[[], object]
    prepare: Callable[[], object] | None = None
    """Runs untimed before each round."""
    target: float | None = None
    """The highest ratio to the first case that is good enough."""


class Figure(NamedTuple):
    benchmark: str
    title: str
    name: str
    value: float
    unit: str
    target: float | None = None
    seconds: float | None = None
    quartiles: tuple[float, float] | None = None
    """Half of the rounds gave a value between these."""

    @property
    def met(self) -> bool | None:
        noise = RATIO_NOISE if self.unit.startswith("x ") else 0
        return None if self.target is None else self.value <= self.target + noise

    def __str__(self) -> str:
        took = "" if self.seconds is None else f"{self.seconds * 1000:.2f} ms"
        verdict = "" if self.target is None else f"target <= {self.target:g}: {'pass' if self.met else 'MISS'}"
        spread = "({:.2f} to {:.2f})".format(*self.quartiles) if self.quartiles else ""
        return f"  {self.name:<40} {took:>12} {self.value:>9.2f} {self.unit:<14} {spread:<16} {verdict}".rstrip()


class Bench:
    """What a benchmark works with: a scratch folder, an environment with a store of its own, and a report."""

    def __init__(self, name: str, figures: list[Figure]) -> None:
        self._name, self._figures, self._title = name, figures, name
        self.scratch = Path(tempfile.mkdtemp(prefix="xtrace-bench-")).resolve()
        self.env = {
            "PATH": f"{BIN}:/usr/local/bin:/usr/bin:/bin",
            "HOME": str(self.scratch / "home"),
            "LANG": "C.UTF-8",
            "XTRACE_DIR": str(self.scratch / "store"),
        }
        self._stores = {self.env["XTRACE_DIR"]}
        os.mkdir(self.env["HOME"])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop_servers()
        shutil.rmtree(self.scratch, ignore_errors=True)

    def workspace(self, name: str, source: Path | None = None) -> Path:
        """A new folder that is a root of its own, holding a copy of `source`."""
        folder = self.scratch / name
        if source:
            shutil.copytree(source, folder)
        (folder / ".git").mkdir(parents=True)
        return folder

    def run(self, *argv: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
        """Return the command's stdout. It must succeed, and xtrace must not have warned."""
        merged = self.env | dict(env or {})
        self._stores.add(merged["XTRACE_DIR"])
        done = subprocess.run(
            argv, cwd=cwd or self.scratch, env=merged, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if done.returncode or done.stderr.startswith("xtrace: "):
            raise RuntimeError(f"{argv} gave {done.returncode}\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
        return done.stdout

    def command(
        self, *argv: str | Path, cwd: Path | None = None, env: Mapping[str, str] | None = None
    ) -> Callable[[], str]:
        """`run`, for a Case."""
        return lambda: self.run(*argv, cwd=cwd, env=env)

    def compare(self, title: str, cases: Sequence[Case], *, rounds: int, warm_up: bool = True) -> dict[str, float]:
        """Time the cases in turn, report each as a ratio to the first, and return their medians in seconds.

        A ratio is the median of each round's, since a shared machine's speed drifts from one round to the next.
        """
        self.section(title)
        times: dict[str, list[float]] = {case.name: [] for case in cases}
        for case in cases if warm_up else ():
            _time(case)
        for turn in range(rounds):
            # Each round starts with another case, so that none always follows the same one.
            first = turn % len(cases)
            for case in (*cases[first:], *cases[:first]):
                times[case.name].append(_time(case))
        medians = {name: statistics.median(samples) for name, samples in times.items()}
        for case in cases:
            ratios = list(map(truediv, times[case.name], times[cases[0].name]))
            quartiles = _quartiles(ratios) if rounds >= 5 and case is not cases[0] else None
            value = statistics.median(ratios), f"x {cases[0].name}", case.target, medians[case.name], quartiles
            self._add(Figure(self._name, title, case.name, *value))
        return medians

    def section(self, title: str) -> None:
        self._title = title
        print(f"\n{title}", flush=True)

    def report(
        self, name: str, value: float, unit: str, *, target: float | None = None, seconds: float | None = None
    ) -> None:
        self._add(Figure(self._name, self._title, name, value, unit, target, seconds))

    def peak_memory(self, work: Callable[[], object]) -> float:
        """The most megabytes that the launchers, tracers and fresh servers held together while `work` ran."""
        self.stop_servers()
        with MemoryWatch() as watch:
            work()
            self.stop_servers()  # What a server does after its reply counts too.
        return watch.peak / 1e6

    def stop_servers(self) -> None:
        for store in self._stores:
            self.run(XTRACE, "server", "stop", env={"XTRACE_DIR": store})

    def _add(self, figure: Figure) -> None:
        self._figures.append(figure)
        print(figure, flush=True)


def _quartiles(values: Sequence[float]) -> tuple[float, float]:
    low, _, high = statistics.quantiles(values, method="inclusive")
    return low, high


def _time(case: Case) -> float:
    if case.prepare:
        case.prepare()
    _await_quiet()
    start = time.perf_counter()
    case.work()
    return time.perf_counter() - start


def _await_quiet() -> None:
    """What a server does after its reply must not slow the next case, which may be the one to beat."""
    deadline = time.monotonic() + QUIET_PATIENCE_S
    while time.monotonic() < deadline and not Path("/proc/loadavg").read_text().split()[3].startswith("1/"):
        os.sched_yield()
