"""What the sandbox adds to a command, beside bare bubblewrap."""

from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case

TARGET_MS = 20
BUBBLEWRAP = ("bwrap", "--unshare-all", "--ro-bind", "/", "/", "--dev", "/dev", "--proc", "/proc")
MANY = 5000


def run(bench: Bench) -> None:
    lua = bench.workspace("lua", sources.lua())
    _added_time(bench, "`true`, with nothing declared", ("true",), (), lua)
    declared = ("-i", "*.h", "-i", "lctype.c", "-o", "lctype.o")
    compile_one = ("gcc", *sources.LUA_FLAGS, "-c", "lctype.c")
    _added_time(bench, "One compile, with all of Lua's headers declared", compile_one, declared, lua)

    tree = bench.workspace("many")
    for number in range(MANY):
        (tree / f"src/{number % 50}").mkdir(parents=True, exist_ok=True)
        (tree / f"src/{number % 50}/{number}.h").write_text(f"#define N {number}\n")
    _added_time(bench, f"`true`, with {MANY} inputs declared as a folder", ("true",), ("-i", "src"), tree)
    title = f"`true`, with {MANY} inputs declared by a wildcard"
    _added_time(bench, title, ("true",), ("-i", "src/**/*.h"), tree, target=None, rounds=5)


def _added_time(
    bench: Bench,
    title: str,
    command: tuple[str, ...],
    declared: tuple[str, ...],
    folder: Path,
    *,
    target: float | None = TARGET_MS,
    rounds: int = 41,
) -> None:
    ways = {
        "plain": (),
        "bubblewrap": (*BUBBLEWRAP, "--bind", str(folder), str(folder)),
        "xtrace": (XTRACE, *declared, "--"),
        "xtrace --sandbox": (XTRACE, "--sandbox", *declared, "--"),
    }
    cases = [Case(name, bench.command(*prefix, *command, cwd=folder)) for name, prefix in ways.items()]
    ms = {name: seconds * 1000 for name, seconds in bench.compare(title, cases, rounds=rounds).items()}
    bench.report("bubblewrap adds", ms["bubblewrap"] - ms["plain"], "ms")
    bench.report("--sandbox adds", ms["xtrace --sandbox"] - ms["xtrace"], "ms", target=target)
