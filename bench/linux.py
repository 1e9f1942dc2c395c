"""A large real build, Linux's tinyconfig, beside ccache: its time cold and warm, and the size of the store."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from bench import sources
from bench.harness import XTRACE, Bench, Case
from bench.stages import Tree, describe, differences

BUILD = (XTRACE, "build", "--")


def run(bench: Bench) -> None:
    linux = _Linux(bench)
    plain, ccache, xtrace = linux.builder(), linux.builder(ccache=True), linux.builder(*BUILD)

    cases = [Case("plain", plain, linux.clean), Case("ccache", ccache, linux.clean)]
    bench.compare("Linux, empty cache", [*cases, Case("xtrace", xtrace, linux.clean, 1.15)], rounds=1, warm_up=False)

    def beside_ccache(title: str, prepare: Callable[[], object], target: float | None = None) -> None:
        cases = [Case("ccache", ccache, prepare), Case("xtrace", xtrace, prepare, target)]
        bench.compare(f"Linux, {title}", cases, rounds=1, warm_up=False)

    beside_ccache("the first build after a clean", linux.clean)
    beside_ccache("later builds after a clean", linux.clean, 0.7)
    sizes = [_disk_use(Path(bench.env[name])) for name in ("CCACHE_DIR", "XTRACE_DIR")]
    bench.section("Linux, the store after three builds")
    bench.report("ccache", sizes[0] / 1e6, "MB")
    bench.report("xtrace", sizes[1] / 1e6, "MB")
    bench.report("xtrace", sizes[1] / sizes[0], "x ccache", target=5)
    beside_ccache("a clean build in which each source has a new time", linux.check_out)

    crowded = linux.builder(*BUILD, jobs=32)
    cases = [Case("-j2", xtrace, linux.check_out), Case("-j32", crowded, linux.check_out)]
    bench.compare("Linux, the same with more jobs than cores", cases, rounds=1, warm_up=False)
    linux.clean()
    bench.run(XTRACE, "cache", "clear")
    bench.compare("Linux, empty cache, -j32", [Case("xtrace", crowded)], rounds=1, warm_up=False)
    linux.clean()


class _Linux:
    """The source tree. Each clean first compares what the last build left with what the first one did."""

    def __init__(self, bench: Bench) -> None:
        self._bench, self._source = bench, sources.linux(bench.scratch / "linux")
        self._output = self._source / "o"
        self._reference: Tree = {}
        (self._source / ".git").mkdir()
        (masks := bench.scratch / "ccache-bin").mkdir()
        (masks / "gcc").symlink_to(sources.ccache())
        self._ccache_env = {"PATH": f"{masks}:{bench.env['PATH']}"}
        # Without a fixed time, no two builds of Linux are equal.
        bench.env |= {"CCACHE_DIR": str(bench.scratch / "ccache"), "KBUILD_BUILD_TIMESTAMP": "2001-01-01 00:00 UTC"}
        self._needs_check = False

    def builder(self, *wrapper: str, ccache: bool = False, jobs: int = 2) -> Callable[[], None]:
        def build() -> None:
            self._needs_check = not ccache
            env = self._ccache_env if ccache else {}
            self._bench.run(*wrapper, "make", f"-j{jobs}", "O=o", "vmlinux", cwd=self._source, env=env)

        return build

    def clean(self) -> None:
        if self._needs_check:
            self._check({str(path): describe(path, {}) for path in self._output.rglob("*")})
        self._needs_check = False
        shutil.rmtree(self._output, ignore_errors=True)
        self._bench.run("make", "O=o", "tinyconfig", cwd=self._source)

    def check_out(self) -> None:
        """Gives the sources the times that a new clone would."""
        for folder, subfolders, names in os.walk(self._source):
            subfolders[:] = sorted(name for name in subfolders if Path(folder, name) != self._output)
            for name in sorted(names):
                os.utime(f"{folder}/{name}", follow_symlinks=False)
        self.clean()

    def _check(self, tree: Tree) -> None:
        self._reference = self._reference or tree
        if wrong := differences(tree, [self._reference])[0]:
            raise RuntimeError(f"these differ from the plain build's: {wrong[:20]}")


def _disk_use(folder: Path) -> int:
    return sum(path.lstat().st_blocks * 512 for path in folder.rglob("*"))
