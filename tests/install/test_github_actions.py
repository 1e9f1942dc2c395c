"""The workflows in examples/github-actions, each run as successive jobs. `make test-dist` also runs their install."""

import shutil

import pytest
from helpers.cache_servers import NGINX, nginx
from helpers.github_actions import INSTALL, Job, Repository
from helpers.workspace import need

PULL_REQUEST = "refs/pull/7/merge"


@pytest.fixture
def run_job(workspace):
    """Each job starts as on a new machine: at the same paths, with nothing there."""
    need("cmake", "ninja", "gcc")
    del workspace.env["XTRACE_DIR"]

    def run(repository, answer, **options):
        workspace.xtrace("server", "stop")
        for folder in (workspace.root, workspace.root.parent / "home"):
            shutil.rmtree(folder)
            folder.mkdir()
        job = Job(repository, workspace, answer, **options).run(skip=[INSTALL])
        assert job.failed or workspace.run("build/app").stdout == answer
        return job

    return run


def test_with_a_saved_folder(run_job, workspace):
    repository = Repository("saved-folder.yml", {})
    assert run_job(repository, "}").failed == ["Build"]
    assert not list(workspace.root.parent.glob("home/.cache/xtrace/*-wal"))

    fixed = run_job(repository, "42")
    assert (fixed.failed, fixed.replayed()) == ([], {"main.c"})

    edited = run_job(repository, "43")
    assert (edited.failed, edited.replayed()) == ([], {"main.c"})
    assert "${ROOT}/answer.c changed" in edited.printed["Say why steps missed"]


def test_with_a_remote(run_job, tmp_path):
    need(NGINX)
    with nginx(tmp_path / "server", 'if ($http_authorization != "Bearer right") { return 401; }') as server:
        repository = Repository(
            "remote.yml", {"vars.XTRACE_REMOTE": server.url, "secrets.XTRACE_REMOTE_TOKEN": "right"}
        )
        first = run_job(repository, "42")
        assert (first.failed, first.replayed()) == ([], set())
        uploaded = set(server.data.rglob("*"))

        branch = run_job(repository, "43", ref=PULL_REQUEST)
        assert (branch.failed, branch.replayed()) == ([], {"main.c"})
        assert set(server.data.rglob("*")) == uploaded

        repository.settings["secrets.XTRACE_REMOTE_TOKEN"] = ""
        fork = run_job(repository, "42", ref=PULL_REQUEST)
        assert (fork.failed, fork.printed["Build"].count("warning")) == ([], 1)
