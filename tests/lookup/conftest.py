"""The Python API on a folder of its own."""

import json

import pytest

import xtrace


class Project:
    def __init__(self, folder):
        self.root, self.store = folder / "project", folder / "cache"
        (self.root / ".git").mkdir(parents=True)
        self.warnings = []
        self.caches = []
        self.cache = self.open()

    def open(self, folder=None, **options):
        self.caches.append(xtrace.Cache(folder or self.store, warn=self.warnings.append, **options))
        return self.caches[-1]

    def write(self, name, text):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(text)

    def read(self, name):
        return (self.root / name).read_text()

    def sh(self, script, *, env=None, **options):
        env = {"PATH": "/usr/bin:/bin"} | (env or {})
        return xtrace.Action(["sh", "-c", script], **{"cwd": self.root, "env": env} | options)

    def execute(self, action, cache=None):
        """The restored hit, or what came of storing the run."""
        cache = cache or self.cache
        if hit := cache.lookup(action):
            hit.restore()
            return hit
        return cache.store(action, xtrace.trace(action))


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path)
    yield project
    for cache in project.caches:
        cache.close()


@pytest.fixture
def cached(workspace, tmp_path):
    """Runs `xtrace --cache ARGUMENTS`, and gives the finished process with its `result`."""

    def run(*arguments, **options):
        report = tmp_path / "result.json"
        done = workspace.xtrace("--cache", "--result", report, *arguments, **options)
        done.result = json.loads(report.read_text())
        return done

    return run
