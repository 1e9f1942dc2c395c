"""`xtrace build`: what a cold build costs, what a warm one saves, and how both grow."""

import json
import re
import shutil
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case
from bench.memory import held_by_supervisors, peak_of_largest_worker

BUILD = (XTRACE, "build", "--")
MAKE = ("make", "-j2")
# Each step reads one file and writes another. An archiver stays a step however quick it is.
GENERATED_MAKEFILE = """\
.SUFFIXES:
all: $(patsubst in/%,out/%,$(wildcard in/*))
out/%: in/%
\t@ar rc $@ $<
"""
HEADERS = [f"linux/header_{number}.h" for number in range(300)]
COMPILING_MAKEFILE = """\
.SUFFIXES:
all: $(patsubst %.c,%.o,$(wildcard *.c))
\t@: >paused; until [ -e resumed ]; do sleep 0.1; done
%.o: %.c
\t@gcc -Iarch/include -Iinclude -c $<
"""


def run(bench: Bench) -> None:
    bench.env["CCACHE_DIR"] = str(bench.scratch / "ccache")
    lua = bench.workspace("lua", sources.lua())
    _cold(bench, lua)
    _warm(bench, lua)
    _configure(bench)
    _growth(bench)
    _memory(bench)


def _cold(bench: Bench, lua: Path) -> None:
    clean = bench.command("make", "clean", cwd=lua)
    cases = [
        Case("plain", bench.command(*MAKE, cwd=lua), clean),
        Case("xtrace build", bench.command(*BUILD, *MAKE, cwd=lua), _both(clean, _emptier(bench))),
    ]
    bench.compare("Lua, make -j2, empty cache", cases, rounds=15)


def _warm(bench: Bench, lua: Path) -> None:
    clean = bench.command("make", "clean", cwd=lua)
    build = bench.command(*BUILD, *MAKE, cwd=lua)
    cases = [
        Case("ccache", bench.command(*MAKE, f"CC={sources.ccache()} gcc", cwd=lua), clean),
        Case("xtrace build", build, clean, 0.25),
        Case("xtrace build, make reruns", build, _both(clean, partial(_add_a_comment, lua))),
    ]
    bench.compare("Lua, make -j2 after a clean, warm cache", cases, rounds=21)


def _add_a_comment(lua: Path) -> None:
    with next(lua.glob("[Mm]akefile")).open("a") as file:
        file.write("# so that make itself misses\n")


def _configure(bench: Bench) -> None:
    googletest = bench.workspace("googletest", sources.GOOGLETEST)
    configure = ("cmake", "-G", "Ninja", "-B", "out")
    clean = partial(shutil.rmtree, googletest / "out", ignore_errors=True)
    cases = [
        Case("plain", bench.command(*configure, cwd=googletest), clean),
        Case("xtrace build", bench.command(*BUILD, *configure, cwd=googletest), clean, 0.35),
    ]
    cases[1].work()  # With the warm-up round, this confirms the result.
    bench.compare("CMake configure of googletest, warm cache", cases, rounds=5)


def _growth(bench: Bench) -> None:
    cases = []
    for steps in (1000, 10_000):
        folder = bench.workspace(f"generated-{steps}")
        (folder / "in").mkdir()
        (folder / "Makefile").write_text(GENERATED_MAKEFILE)
        for number in range(steps):
            (folder / "in" / str(number)).write_text(f"{number}\n")
        prepare = _both(partial(_renew, folder / "out"), _emptier(bench))
        target = 12 if cases else None
        cases.append(Case(f"{steps:,} steps", partial(_build_all, bench, folder, steps), prepare, target))
    bench.compare("A generated build, empty cache", cases, rounds=1, warm_up=False)
    _renew(folder / "out")
    _emptier(bench)()
    bench.report("peak memory, 10,000 steps", bench.peak_memory(cases[-1].work), "MB", target=1000)


def _build_all(bench: Bench, folder: Path, steps: int) -> None:
    result = json.loads(bench.run(XTRACE, "build", "--result", "-", "--", *MAKE, "-s", cwd=folder))
    if result["steps"]["total"] != steps:
        raise RuntimeError(f"expected {steps} steps: {result}")


def _memory(bench: Bench) -> None:
    bench.section(f"Memory for each finished compile of {len(HEADERS)} headers, make -j4, empty cache")
    few, many = 100, 600
    (held_by_few, peak_of_few), (held, peak) = _memory_after(bench, few), _memory_after(bench, many)
    bench.report("while the build runs", (held - held_by_few) / (many - few) / 1000, "kB", target=5)
    bench.report("in the server, at the end", (peak - peak_of_few) / (many - few) / 1000, "kB")


def _memory_after(bench: Bench, compiles: int) -> tuple[int, int]:
    """The bytes that a build holds once its compiles have finished, and the server's peak as it records the build."""
    folder = bench.workspace(f"compiles-{compiles}")
    (folder / "include/linux").mkdir(parents=True)
    (folder / "arch/include").mkdir(parents=True)
    (folder / "Makefile").write_text(COMPILING_MAKEFILE)
    for header in HEADERS:
        (folder / "include" / header).write_text(f"/* {header} */\n")
    for number in range(compiles):
        (folder / f"{number}.c").write_text("".join(f"#include <{header}>\n" for header in HEADERS))
    _emptier(bench)()
    with ThreadPoolExecutor() as background:
        build = background.submit(bench.run, *BUILD, "make", "-j4", cwd=folder)
        try:
            while not ((folder / "paused").exists() or build.done()):
                time.sleep(0.1)
            held = held_by_supervisors()
            bench.stop_servers()  # The workers' caches have a fixed size, which would blur the peak.
        finally:
            (folder / "resumed").touch()
        build.result()
    server = int(re.findall(r"pid (\d+)", bench.run(XTRACE, "server", "status"))[0])
    return held, peak_of_largest_worker(server)


def _renew(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()


def _emptier(bench: Bench) -> Callable[[], object]:
    return bench.command(XTRACE, "cache", "clear")


def _both(first: Callable[[], object], second: Callable[[], object]) -> Callable[[], object]:
    return lambda: (first(), second())
