"""Running `xtrace build`, and comparing it with a plain run."""

import json
import os
import subprocess
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import count

import psutil

from helpers.workspace import BIN
from xtrace.build import archive
from xtrace.build.record import BuildRecord
from xtrace.store import maintenance
from xtrace.store.local import LocalStore

PAUSE = "echo >../reached; read line <../resume"


def tree_of(root):
    return {
        str(path.relative_to(root)): (
            path.lstat().st_mode,
            os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes(),
        )
        for path in root.rglob("*")
    }


@dataclass
class Built:
    stdout: str
    stderr: str
    result: dict
    store: str
    root: str

    @property
    def outcome(self):
        return self.result["outcome"]

    @property
    def steps(self):
        return {name: self.result["steps"][name] for name in ("total", "hit", "primed")}

    def record(self):
        roots, strong = {"ROOT": self.root}, self.result["strong"] if self.outcome == "hit" else None
        with closing(LocalStore(self.store)) as store:
            return archive.load_run(store, self.result["run"], strong, roots, 0) or BuildRecord([], roots)

    def ran(self):
        return [" ".join(step.argv) for step in self.record().steps if not step.was_replayed]


class Builder:
    def __init__(self, workspace):
        self.workspace = workspace
        self._runs = count()
        self._number = 0

    def build(self, *argv, options=(), **others):
        result = self.workspace.root.parent / "result.json"
        done = self.workspace.xtrace("build", "--result", result, *options, "--", *argv, **others)
        root = str(others.get("cwd", self.workspace.root))
        return Built(done.stdout, done.stderr, json.loads(result.read_text()), self.workspace.env["XTRACE_DIR"], root)

    def same_as_plain(self, line, clean=":", parent_misses=True):
        """Run a line of shell both ways. The shell gets a new `N` each time, so that it misses."""
        self._number = next(self._runs) if parent_misses else self._number
        argv = ("sh", "-c", f"N={self._number}; {line}")
        self.workspace.sh(clean)
        plain, expected = self.workspace.run(*argv), tree_of(self.workspace.root)
        self.workspace.sh(clean)
        built = self.build(*argv)
        assert (built.stdout, built.stderr, tree_of(self.workspace.root)) == (plain.stdout, plain.stderr, expected)
        return built


@contextmanager
def paused_build(workspace, script, options=(), returncode=0, **others):
    """Gives the supervisor once the script has come to its PAUSE."""
    reached, resume = workspace.root.parent / "reached", workspace.root.parent / "resume"
    os.mkfifo(reached)
    os.mkfifo(resume)
    argv = [BIN / "xtrace", "build", "--result", "../result.json", *options, "--", "sh", "-c", script]
    with subprocess.Popen(argv, cwd=workspace.root, env=workspace.env, stdin=subprocess.DEVNULL, **others) as build:
        # With a reader of our own, resuming does not block when the script is gone.
        held = os.open(resume, os.O_RDWR)
        reached.read_text()
        try:
            yield next(child for child in psutil.Process(build.pid).children() if child.name() == "xt-supervisor")
        finally:
            os.write(held, b"\n")
    os.close(held)
    assert build.returncode == returncode


def last_build(workspace):
    result = json.loads((workspace.root.parent / "result.json").read_text())
    return Built("", "", result, workspace.env["XTRACE_DIR"], str(workspace.root))


def stored_count(workspace):
    with closing(LocalStore(workspace.env["XTRACE_DIR"])) as store:
        return maintenance.usage(store).candidates
