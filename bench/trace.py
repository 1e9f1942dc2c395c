"""What tracing costs, beside strace."""

import json
import shutil
from collections.abc import Callable
from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case

STRACE = ("strace", "-f", "--seccomp-bpf", "-qq", "-e", "trace=%file,%process,getdents64", "-o")
STAT_PROGRAM = """\
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

/* stat CALLS PATHS: that many calls, going round that many paths. */
int main(int argc, char **argv) {
    char path[32];
    struct stat status;
    long calls = atol(argv[1]), paths = atol(argv[2]);
    for (long i = 0; i < calls; i++) {
        snprintf(path, sizeof path, "files/%ld", i % paths);
        stat(path, &status);
    }
}
"""
EXISTING_FILES = 500
FOLDERS, FILES_PER_FOLDER = 5500, 16


def run(bench: Bench) -> None:
    lua = bench.workspace("lua", sources.lua())
    compile_one = ("gcc", *sources.LUA_FLAGS, "-c", "lstring.c")
    _beside_strace(bench, "One compile, Lua's lstring.c", compile_one, lua, target=1.06, rounds=61)
    clean = bench.command("make", "clean", cwd=lua)
    _beside_strace(bench, "Lua, make -j2", ("make", "-j2"), lua, target=1.02, rounds=11, prepare=clean)

    folder = bench.workspace("googletest")
    configure = ("cmake", "-S", str(sources.GOOGLETEST), "-B", "out")
    _beside_strace(
        bench,
        "CMake's configure of googletest",
        configure,
        folder,
        target=1.10,
        rounds=15,
        prepare=lambda: shutil.rmtree(folder / "out", ignore_errors=True),
    )

    _find(bench)

    folder = _stat_workspace(bench)
    title = f"50,000 stat calls on {EXISTING_FILES} files"
    _beside_strace(bench, title, ("./stat", "50000", str(EXISTING_FILES)), folder, target=1.5, rounds=7)
    _beside_strace(bench, "50,000 stat calls, each on another path", ("./stat", "50000", "50000"), folder, rounds=3)
    _million_paths(bench, folder)


def _beside_strace(
    bench: Bench,
    title: str,
    argv: tuple[str, ...],
    cwd: Path,
    *,
    rounds: int,
    target: float | None = None,
    prepare: Callable[[], object] | None = None,
) -> None:
    pathset = bench.scratch / "pathset.json"
    cases = [
        Case("plain", bench.command(*argv, cwd=cwd), prepare),
        Case("xtrace", bench.command(XTRACE, "--", *argv, cwd=cwd), prepare, target),
        Case("xtrace --pathset", bench.command(XTRACE, "--pathset", pathset, "--", *argv, cwd=cwd), prepare),
        Case("strace", bench.command(*STRACE, bench.scratch / "strace.log", *argv, cwd=cwd), prepare),
    ]
    bench.compare(title, cases, rounds=rounds, warm_up=rounds > 3)


def _find(bench: Bench) -> None:
    """The tree has about the size and depth of Linux's."""
    top = bench.workspace("find")
    for number in range(FOLDERS):
        folder = top.joinpath(*(f"folder{digit}" for digit in f"{number:04}"))
        folder.mkdir(parents=True)
        for name in range(FILES_PER_FOLDER):
            (folder / f"source{name}.c").touch()

    def wait_for_history() -> None:
        """The server takes longer to write such a run than the harness would wait."""
        bench.run(XTRACE, "explain", cwd=top)

    def case(*flags: str, target: float) -> Case:
        command = bench.command(XTRACE, *flags, "--", *argv, cwd=top)
        return Case(" ".join(["xtrace", *flags[:1]]), command, wait_for_history, target)

    for job, argv in (("lists", ("find", ".", "-name", "x")), ("stats", ("find", ".", "-size", "+100"))):
        cached = case("--cache", target=1.2)
        for _ in range(5):  # One run stores it, and the next few show whether its lookup pays.
            cached.work()
        cases = [
            Case("plain", bench.command(*argv, cwd=top), wait_for_history),
            case(target=2),
            case("--pathset", str(bench.scratch / "pathset.json"), target=4),
            cached,
        ]
        bench.compare(f"find, which {job} {FOLDERS * FILES_PER_FOLDER:,} files", cases, rounds=5)


def _stat_workspace(bench: Bench) -> Path:
    folder = bench.workspace("stat")
    (folder / "stat.c").write_text(STAT_PROGRAM)
    bench.run("gcc", "-O2", "-o", "stat", "stat.c", cwd=folder)
    (folder / "files").mkdir()
    for number in range(EXISTING_FILES):
        (folder / "files" / str(number)).touch()
    return folder


def _million_paths(bench: Bench, folder: Path) -> None:
    pathset = bench.scratch / "pathset.json"

    def touch(paths: int) -> Callable[[], str]:
        return bench.command(XTRACE, "--pathset", pathset, "--", "./stat", str(paths), str(paths), cwd=folder)

    # Stopping the server keeps what it does after one run out of the time of the next.
    cases = [
        Case("100,000", touch(100_000), bench.stop_servers),
        Case("1,000,000", touch(1_000_000), bench.stop_servers, target=12),
    ]
    bench.compare("Distinct paths, traced to a pathset file", cases, rounds=1, warm_up=False)
    bench.report("memory for 1,000,000", bench.peak_memory(touch(1_000_000)), "MB", target=325)
    entries = json.loads(pathset.read_bytes())["entries"]
    traced = sum(entry["path"].startswith("${ROOT}/files/") for entry in entries)
    bench.report("paths left out of 1,000,000", 1_000_000 - traced, "paths", target=0)
