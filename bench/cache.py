"""What a hit saves and a miss costs, beside ccache and sccache."""

import io
import itertools
import json
import os
import shutil
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case
from xtrace.model.digest import Blob, digest_bytes
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record

CACHED = (XTRACE, "--cache", "--")
COMPILE_ONE = ("gcc", *sources.LUA_FLAGS, "-c", "lstring.c")
LARGE_OUTPUT_BYTES = 2 * 10**9


def run(bench: Bench) -> None:
    bench.env["CCACHE_DIR"] = str(bench.scratch / "ccache")
    lua = bench.workspace("lua", sources.lua())
    with _sccache(bench) as sccache:
        wrappers = {"ccache": (str(sources.ccache()),), "xtrace": CACHED} | sccache
        _one_hit(bench, lua, wrappers)
        _warm_builds(bench, lua, wrappers)
    _cold_build(bench, lua, wrappers["ccache"])
    _growing_store(bench, lua)
    _large_output(bench)


@contextmanager
def _sccache(bench: Bench) -> Iterator[dict[str, tuple[str, ...]]]:
    if not (program := shutil.which("sccache")):
        print("sccache is not installed, so it is left out")
        yield {}
        return
    with socket.create_server(("127.0.0.1", 0)) as free:
        bench.env["SCCACHE_SERVER_PORT"] = str(free.getsockname()[1])
    bench.env["SCCACHE_DIR"] = str(bench.scratch / "sccache")
    bench.run(program, "--start-server")
    try:
        yield {"sccache": (program,)}
    finally:
        bench.run(program, "--stop-server")


def _one_hit(bench: Bench, lua: Path, wrappers: dict[str, tuple[str, ...]]) -> None:
    cases = [
        Case(name, bench.command(*wrapper, *COMPILE_ONE, cwd=lua), _remover(lua / "lstring.o"), _ours(name, 0.6))
        for name, wrapper in wrappers.items()
    ]
    bench.compare("One hit, Lua's lstring.c", cases, rounds=101)
    _require_hit(bench, *COMPILE_ONE, cwd=lua)


def _warm_builds(bench: Bench, lua: Path, wrappers: dict[str, tuple[str, ...]]) -> None:
    clean = bench.command("make", "clean", cwd=lua)
    cases = [Case(name, _make(bench, wrapper, lua), clean, _ours(name, 0.8)) for name, wrapper in wrappers.items()]
    bench.compare("Lua, make -j2 from a warm cache", cases, rounds=11)

    numbers, checkouts = itertools.count(), []

    def check_out() -> None:
        checkouts.append(bench.workspace(f"checkout-{next(numbers)}", sources.lua()))

    def make_in_checkout(wrapper: tuple[str, ...]) -> Callable[[], object]:
        return lambda: _make(bench, wrapper, checkouts[-1])()

    cases = [Case(name, make_in_checkout(wrapper), check_out, _ours(name, 1.0)) for name, wrapper in wrappers.items()]
    bench.compare("Lua, make -j2 from a warm cache in a fresh checkout", cases, rounds=3, warm_up=False)


def _cold_build(bench: Bench, lua: Path, ccache: tuple[str, ...]) -> None:
    def empty() -> None:
        bench.run("make", "clean", cwd=lua)
        bench.run(XTRACE, "cache", "clear")
        bench.run(*ccache, "--clear")

    cases = [
        Case("plain", _make(bench, (), lua), empty),
        Case("xtrace", _make(bench, CACHED, lua), empty, 1.06),
        Case("ccache", _make(bench, ccache, lua), empty),
    ]
    bench.compare("Lua, make -j2 with an empty cache", cases, rounds=15, warm_up=False)


def _growing_store(bench: Bench, lua: Path) -> None:
    cases = []
    for count in (1000, 100_000):
        env = {"XTRACE_DIR": str(bench.scratch / f"store-{count}")}
        _fill(env["XTRACE_DIR"], count)
        work = bench.command(*CACHED, *COMPILE_ONE, cwd=lua, env=env)
        cases.append(Case(f"{count:,} results", work, _remover(lua / "lstring.o"), 1.1 if cases else None))
    bench.compare("One hit as the store grows", cases, rounds=101)


def _fill(folder: str, count: int) -> None:
    """Each result is what a small command leaves: a pathset, a record and a blob."""
    store = LocalStore(folder)
    for start in range(0, count, 1000):
        contents = {Blob(digest_bytes(data), 200): data for data in map(os.urandom, [200] * min(1000, count - start))}
        store.put_blobs({blob: _opener(data) for blob, data in contents.items()})
        store.put_records({blob.digest: Record(data, (blob,)) for blob, data in contents.items()})
        for blob, data in contents.items():
            store.add_candidate(blob.digest, data)
    store.close()


def _opener(data: bytes) -> Callable[[], io.BytesIO]:
    return lambda: io.BytesIO(data)


def _large_output(bench: Bench) -> None:
    folder = bench.workspace("large")
    argv = ("sh", "-c", f"yes 'a line of the large output' | head -c {LARGE_OUTPUT_BYTES} >out")
    bench.section("A 2 GB output")
    bench.report("memory to store it", bench.peak_memory(bench.command(*CACHED, *argv, cwd=folder)), "MB", target=200)
    (folder / "out").unlink()
    restoring = bench.peak_memory(lambda: _require_hit(bench, *argv, cwd=folder))
    bench.report("memory to restore it", restoring, "MB", target=200)
    if (folder / "out").stat().st_size != LARGE_OUTPUT_BYTES:
        raise RuntimeError("the large output was not restored whole")


def _make(bench: Bench, wrapper: tuple[str, ...], folder: Path) -> Callable[[], str]:
    return bench.command("make", "-j2", f"CC={' '.join([*wrapper, 'gcc'])}", cwd=folder)


def _require_hit(bench: Bench, *argv: str, cwd: Path) -> None:
    result = json.loads(bench.run(XTRACE, "--cache", "--result", "-", "--", *argv, cwd=cwd))
    if result["outcome"] != "hit":
        raise RuntimeError(f"{argv} should have hit: {result}")


def _remover(path: Path) -> Callable[[], None]:
    return lambda: path.unlink(missing_ok=True)


def _ours(name: str, target: float) -> float | None:
    return target if name == "xtrace" else None
