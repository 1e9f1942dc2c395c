"""What an audit costs."""

from bench import sources
from bench.harness import XTRACE, Bench, Case

DECLARED = ("-i", "Makefile", "-i", "*.[ch]", "-o", "*.o", "-o", "liblua.a", "-o", "lua")


def run(bench: Bench) -> None:
    lua = bench.workspace("lua", sources.lua())
    clean = bench.command("make", "clean", cwd=lua)
    declared = (*DECLARED, "--report", bench.scratch / "audit.html")
    cases = [
        Case("plain", bench.command("make", "-j2", cwd=lua), clean),
        Case("audit", bench.command(XTRACE, "audit", "--", "make", "-j2", cwd=lua), clean, 1.15),
        Case(
            "with declarations, to HTML",
            bench.command(XTRACE, "audit", *declared, "--", "make", "-j2", cwd=lua),
            clean,
            1.15,
        ),
    ]
    bench.compare("Auditing Lua, make -j2", cases, rounds=9, warm_up=False)
