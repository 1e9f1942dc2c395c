"""`xtrace build --prime`: what it saves a serial build, and what it costs."""

import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

from bench.elements import Elements, await_learning
from bench.harness import XTRACE, Bench, Case

# Half of the steps read a source that was installed by copying, and the other half what the first half wrote.
GENERATED_MAKEFILE = """\
.SUFFIXES:
.SECONDARY:
all: $(patsubst in/%,out/%.second,$(wildcard in/*))
out/%.first: in/%
\t@cp $< out/$* && sort -o $@ out/$*
out/%.second: out/%.first
\t@sort -r -o $@ $<
"""


def run(bench: Bench) -> None:
    optimised = Elements(bench, "optimised", lua_flags="-O2")
    _records(bench, optimised)
    _saving(bench, optimised, "with Lua's sources at -O2", target=0.7, rounds=3)
    quick = Elements(bench, "quick", lua_flags="-O0")
    _saving(bench, quick, "with Lua's sources at -O0", target=None, rounds=5)
    _saving(bench, Elements(bench, "bare"), "as it is, with five tiny compiles", target=None, rounds=9)
    with _busy_cores():
        bench.compare("The same at -O0, with every core busy", _cases(quick, target=1.05), rounds=21)
    _growth(bench)


def _cases(project: Elements, target: float | None) -> list[Case]:
    return [
        Case("xtrace build", project.build, project.edit_header),
        Case("xtrace build --prime", partial(project.build, "--prime"), project.edit_header, target),
    ]


def _saving(bench: Bench, project: Elements, kind: str, *, target: float | None, rounds: int) -> None:
    title = f"examples/elements {kind}: a serial build after an edit to libA's header"
    bench.compare(title, _cases(project, target), rounds=rounds)
    accounts = [result["priming"] for result in project.results if "priming" in result]
    generated, resolved, used = (sum(each[name] for each in accounts) for name in ("generated", "resolved", "used"))
    bench.report("actions that did not resolve", 100 - 100 * resolved / generated, "%", target=target and 30)
    bench.report("actions that were used", 100 * used / generated, "%")


def _records(bench: Bench, project: Elements) -> None:
    bench.section("examples/elements with Lua's sources at -O2: the first build's speculative actions")
    started = time.perf_counter()
    project.build()
    built = time.perf_counter()
    await_learning(project.store)
    took = time.perf_counter() - built
    bench.report("generating them", took / (built - started), "x the build", target=0.1, seconds=took)
    usage = json.loads(bench.run(XTRACE, "cache", "stats", "--json", env={"XTRACE_DIR": str(project.store)}))
    size = project.bytes_of_actions()
    bench.report("they add to the store", 100 * size / (usage["size"] - size), "%", target=20)


def _growth(bench: Bench) -> None:
    bench.section("Generating the actions of a generated build")
    few = statistics.median(_generated_build(bench, f"few-{turn}", 1000)[1] for turn in range(3))
    build, many = _generated_build(bench, "many", 10_000)
    # Quadratic growth would give 100. Linear gives somewhat over 10, as larger tables miss the processor's caches.
    bench.report("10,000 actions", many / few, "x 1,000 actions", target=15, seconds=many)
    bench.report("10,000 actions, beside their build", many / build, "x the build", target=0.1)


def _generated_build(bench: Bench, name: str, steps: int) -> tuple[float, float]:
    """The seconds of the build, and of generating its actions."""
    folder, store = bench.workspace(name), bench.scratch / f"{name}-store"
    for part in ("in", "out"):
        (folder / part).mkdir()
    (folder / "Makefile").write_text(GENERATED_MAKEFILE)
    for number in range(steps // 2):
        (folder / "in" / str(number)).write_text(f"{number}\n{number + 1}\n")
    build = partial(bench.run, XTRACE, "build", "--result", "-", cwd=folder, env={"XTRACE_DIR": str(store)})
    started = time.perf_counter()
    result = json.loads(build("--", "make", "-s", "-j2"))
    built = time.perf_counter()
    await_learning(store)
    if result["steps"]["total"] != steps:
        raise RuntimeError(f"expected {steps} steps: {result}")
    return built - started, time.perf_counter() - built


@contextmanager
def _busy_cores() -> Iterator[None]:
    with ExitStack() as cleanup:
        for _ in os.sched_getaffinity(0):
            spinner = cleanup.enter_context(subprocess.Popen(["sh", "-c", "while :; do :; done"]))
            cleanup.callback(spinner.kill)
        yield
