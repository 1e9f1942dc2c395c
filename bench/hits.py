"""The share of a project's compiles that hit in everyday situations, beside ccache. The trees must equal plain ones."""

import json
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from bench import sources
from bench.harness import Bench
from bench.stages import PLAIN_DAYS, Tree, describe, differences, steps_of
from xtrace.tools.programs import COMPILERS, program_name

MAKE, NINJA = ("make", "-j2"), ("ninja", "-C", "out", "-j2")
COMMITTER = ("-c", "user.name=bench", "-c", "user.email=bench@example.invalid")
DATES = dict.fromkeys(("GIT_AUTHOR_DATE", "GIT_COMMITTER_DATE", "KBUILD_BUILD_TIMESTAMP"), "2001-01-01 00:00 UTC")


class Project(NamedTuple):
    name: str
    source: Path
    configure: Sequence[str]
    build: Sequence[str]


class Situation(NamedTuple):
    """How a clean build differs from the one that filled the cache."""

    name: str
    env: Mapping[str, str] = {}
    has_venv: bool = False
    is_verbose: bool = False
    has_commit: bool = False
    has_new_times: bool = False
    is_elsewhere: bool = False
    fixes_root: bool = False
    """Otherwise the compiles have a prefix map."""


NEXT_JOB = {"GITHUB_RUN_NUMBER": "2", "GITHUB_SHA": "b" * 40, "GITHUB_OUTPUT": "/absent/2"}
SITUATIONS = (
    Situation("clean and rebuild"),
    Situation("in a new terminal", {"WINDOWID": "2", "KITTY_WINDOW_ID": "2", "COLUMNS": "100"}),
    Situation("with a venv activated", has_venv=True),
    Situation("in the next CI job", NEXT_JOB, has_new_times=True),
    Situation("verbose, and keeping going", is_verbose=True),
    Situation("after a commit to the README", has_commit=True),
    Situation("elsewhere, with a prefix map", is_elsewhere=True),
    Situation("elsewhere, with plain -g", is_elsewhere=True, fixes_root=True),
)


def run(bench: Bench) -> None:
    wrong = [line for project in projects(bench) for line in measure(bench, project, SITUATIONS)]
    if wrong:
        raise RuntimeError("\n".join(["these differ from a plain build's:", *wrong]))


def projects(bench: Bench) -> Iterator[Project]:
    yield Project("hiredis, make", sources.debian_source("hiredis"), (), MAKE)
    yield Project("brotli, CMake", sources.debian_source("brotli"), ("cmake", "-GNinja", "-Bout"), NINJA)
    expat = shutil.copytree(sources.debian_source("expat") / "expat", bench.scratch / "expat")
    bench.run("./buildconf.sh", cwd=expat)
    yield Project("expat, Autotools", expat, ("./configure", "--without-docbook", "--disable-maintainer-mode"), MAKE)
    yield Project("pkgconf, Meson", sources.debian_source("pkgconf"), ("meson", "setup", "-Dtests=false", "out"), NINJA)
    yield Project("Linux, tinyconfig", sources.linux(bench.scratch / "linux"), ("make", "tinyconfig"), MAKE)


def measure(bench: Bench, project: Project, situations: Sequence[Situation]) -> Iterator[str]:
    """Yields the paths that differ from a plain build's."""
    bench.section(f"{project.name}: compiles that run again, which must be no larger a share than ccache's")
    builds, filled = _Builds(bench, project), set()
    references: dict[tuple[bool, bool], list[Tree]] = {}
    for situation in situations:
        if situation.fixes_root not in filled:
            filled.add(situation.fixes_root)
            builds.with_ccache(first := Situation("", fixes_root=situation.fixes_root))
            builds.with_xtrace(first)
        peer_hits, peer_total = builds.with_ccache(situation)
        hits, total, tree = builds.with_xtrace(situation)
        name = f"{situation.name}: {hits}/{total}, ccache {peer_hits}/{peer_total}"
        bench.report(name, 100 - 100 * hits / total, "%", target=100 - 100 * peer_hits / peer_total)
        # A plain build takes long, so those of another situation in the same place are tried first.
        place = situation.is_elsewhere, situation.fixes_root
        if place not in references or differences(tree, references[place])[0]:
            plain = references[place] = [builds.plain(situation)]
            while (paths := differences(tree, plain)[0]) and len(plain) < PLAIN_DAYS:
                plain.append(builds.plain(situation))
            yield from (f"{project.name}, {situation.name}: {path}" for path in paths)


class _Checkout:
    """A copy of a project, which can be put back as it was without copying it again."""

    def __init__(self, source: Path, folder: Path) -> None:
        self.folder, self._source = folder, source
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(source, folder, symlinks=True)
        self._times = self._list()

    def clean(self) -> None:
        for name in sorted(self._changed(), reverse=True):
            path = self.folder / name
            if name in self._times:
                shutil.copy2(self._source / name, path)
                os.utime(path, ns=(self._times[name],) * 2)
            else:
                (os.rmdir if path.is_dir() and not path.is_symlink() else os.unlink)(path)

    def renew_times(self) -> None:
        """As a new clone has them, but in their old order, so that nothing generated seems out of date."""
        for name in sorted(filter(self._times.get, self._times), key=self._times.__getitem__):
            os.utime(self.folder / name, follow_symlinks=False)
        self._times = self._list()

    def built(self) -> Tree:
        names = (name for name in self._changed() if name.split("/")[0] not in (".git", "README"))
        return {name: describe(self.folder / name, {}) for name in names}

    def _changed(self) -> list[str]:
        return [name for name, time in self._list().items() if self._times.get(name) != time]

    def _list(self) -> dict[str, int]:
        """The mtime of each file, and 0 for each folder."""
        times, pending, start = {}, [str(self.folder)], len(str(self.folder)) + 1
        while pending:
            for member in os.scandir(pending.pop()):
                is_folder = member.is_dir(follow_symlinks=False)
                times[member.path[start:]] = 0 if is_folder else member.stat(follow_symlinks=False).st_mtime_ns
                pending += [member.path] * is_folder
        return times


class _Builds:
    """Clean builds of one project. Only the build goes through a cache, and not the configure before it."""

    def __init__(self, bench: Bench, project: Project) -> None:
        self._bench, self._project = bench, project
        self._checkouts = [_Checkout(project.source, bench.scratch / name) for name in ("checkout", "another/checkout")]
        self._ccache, self._masks = sources.ccache(), bench.scratch / "ccache-bin"
        self._caches = bench.scratch / "caches" / project.source.name
        if not self._masks.exists():
            self._masks.mkdir()
            for name in ("gcc", "g++"):
                (self._masks / name).symlink_to(self._ccache)

    def plain(self, situation: Situation) -> Tree:
        self._build(situation, self._configure(situation, {}, self._view(situation)), self._view(situation))
        return self._checkout(situation).built()

    def with_xtrace(self, situation: Situation) -> tuple[int, int, Tree]:
        env, file = self._configure(situation, {}, self._view(situation)), self._bench.scratch / "result.json"
        options = self._view(situation)[1:] or ["--"]
        self._build(situation, env, ["xtrace", "build", "--result", str(file), *options])
        steps = steps_of(json.loads(file.read_text()), env["XTRACE_DIR"], self._checkout(situation).folder)
        compiles = [step for step in steps if _is_compile(step.program, step.argv)]
        return sum(step.was_replayed for step in compiles), len(compiles), self._checkout(situation).built()

    def with_ccache(self, situation: Situation) -> tuple[int, int]:
        settings = {"PATH": f"{self._masks}:{self._bench.env['PATH']}", "CCACHE_DIR": str(self._caches / "ccache")}
        settings["CCACHE_BASEDIR"] = str(self._checkout(situation).folder)
        if situation.fixes_root:
            settings["CCACHE_NOHASHDIR"] = "1"
        env = self._configure(situation, settings, [])
        (log := self._bench.scratch / "ccache.log").write_text("")
        self._build(situation, env | {"CCACHE_STATSLOG": str(log)}, [])
        # Each call is a line with its source file, and then a line for each counter that it raised.
        calls = [call.splitlines() for call in f"\n{log.read_text()}".split("\n# ")[1:]]
        counters = [counter for source, *raised in calls if source != os.devnull for counter in raised]
        hits = counters.count("direct_cache_hit") + counters.count("preprocessed_cache_hit")
        return hits, hits + counters.count("cache_miss")

    def _view(self, situation: Situation) -> list[str]:
        return ["xtrace", "--fixed-root", "/xtrace-bench", "--"] if situation.fixes_root else []

    def _checkout(self, situation: Situation) -> _Checkout:
        return self._checkouts[situation.is_elsewhere]

    def _configure(self, situation: Situation, settings: Mapping[str, str], wrapper: Sequence[str]) -> dict[str, str]:
        """Cleans and configures the checkout, and returns the variables to build it with."""
        checkout = self._checkout(situation)
        checkout.clean()
        if situation.has_new_times:
            checkout.renew_times()
        folder = checkout.folder
        flags = "-g" if situation.fixes_root else f"-g -ffile-prefix-map={folder}=."
        env = self._bench.env | dict.fromkeys(("CFLAGS", "CXXFLAGS", "KCFLAGS"), flags) | {"CC": "gcc", "CXX": "g++"}
        env |= {"XTRACE_DIR": str(self._caches / "xtrace"), **DATES, **settings, **situation.env}
        if situation.has_venv:
            (venv := self._bench.scratch / "venv/bin").mkdir(parents=True, exist_ok=True)
            env |= {"VIRTUAL_ENV": str(venv.parent), "PATH": f"{venv}:{env['PATH']}"}
        self._bench.run("git", "init", "--quiet", cwd=folder)
        for text in ("first\n", "second\n")[: 1 + situation.has_commit]:
            (folder / "README").write_text(text)
            self._bench.run("git", "add", "--force", "README", cwd=folder)
            self._bench.run("git", *COMMITTER, "commit", "--quiet", "--message", text, cwd=folder, env=env)
        if self._project.configure:
            self._bench.run(*wrapper, *self._project.configure, cwd=folder, env=env)
        return env

    def _build(self, situation: Situation, env: Mapping[str, str], wrapper: Sequence[str]) -> None:
        build = self._project.build
        verbose = ("-k", "V=1") if build[0] == "make" else ("-k0", "-v")
        self._bench.run(
            *wrapper, *build, *verbose * situation.is_verbose, cwd=self._checkout(situation).folder, env=env
        )


def _is_compile(program: str, argv: Sequence[str]) -> bool:
    """One with a source file, unlike those by which Linux tries flags."""
    return program_name(program) in COMPILERS and "-c" in argv and not {"/dev/null", "-"} & set(argv)
