"""`xtrace cache`."""

import json
import os
from pathlib import Path

import pytest
from helpers.stores import files_under, flip_a_bit

COPY = ("cp", "in", "out")


@pytest.fixture
def store(workspace):
    workspace.write("in", "content")
    assert outcome(workspace) == "miss"
    return Path(workspace.env["XTRACE_DIR"])


def outcome(workspace):
    (workspace.root / "out").unlink(missing_ok=True)
    done = workspace.xtrace("--cache", "--result", "-", "--", *COPY)
    assert ((workspace.root / "out").read_text(), done.stderr) == ("content", "")
    return json.loads(done.stdout)["outcome"]


def stats(workspace):
    return json.loads(workspace.xtrace("cache", "stats", "--json").stdout)


def test_stats(workspace, store):
    assert outcome(workspace) == "hit"
    figures = stats(workspace)
    assert (figures["recent"], figures["limit"]) == ({"hit": 1, "miss": 1, "uncacheable": 0}, 5 * 10**9)
    # The note with which a later run is compared lies beside the pathset, and is not counted.
    assert (figures["candidates"], figures["blobs"]) == (1, len(files_under(store / "blobs")))
    assert "1 of 2 commands and steps (50%)" in workspace.xtrace("cache", "stats").stdout


@pytest.mark.parametrize("action", [("clear",), ("gc",)])
def test_only_what_xtrace_wrote_is_removed(workspace, store, action, tmp_path):
    ours, name = files_under(store / "blobs"), "cd" * 32 + ".zst"
    theirs = [store / path for path in ("notes", "tmp/a", "blobs/a", "blobs/ab/a", f"blobs/ab/{name}", "uploads/a")]
    theirs.append(tmp_path / "elsewhere" / name)
    for path in theirs:
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
        os.utime(path, (0, 0))
    (store / "blobs/cd").symlink_to(tmp_path / "elsewhere")
    assert "freed" in workspace.xtrace("cache", *action, env={"XTRACE_CACHE_SIZE": "1"}).stdout
    assert all(path.read_text() == "mine" for path in theirs)
    assert not any(path.exists() for path in ours)
    assert stats(workspace)["size"] == 0
    assert [outcome(workspace), outcome(workspace)] == ["miss", "hit"]


def test_gc_removes_abandoned_drafts_and_no_result(workspace, store):
    abandoned, in_progress = store / "tmp/xtrace-0000000000000000", store / "tmp/xtrace-1111111111111111"
    abandoned.touch()
    in_progress.touch()
    os.utime(abandoned, (0, 0))
    workspace.xtrace("cache", "gc")
    assert (files_under(store / "tmp"), outcome(workspace)) == ([in_progress], "hit")


def test_verify(workspace, store):
    assert workspace.xtrace("cache", "verify").stdout == "no damage found\n"
    flip_a_bit(files_under(store / "blobs")[0], -1)
    done = workspace.xtrace("cache", "verify", check=False)
    assert (done.returncode, done.stdout) == (1, "removed 1 damaged item\n")
    assert workspace.xtrace("cache", "verify").stdout == "no damage found\n"


def test_verify_reports_a_destroyed_index(workspace, store):
    workspace.xtrace("server", "stop")
    (store / "index.xtrace.db").write_bytes(b"rubbish" * 1000)
    assert workspace.xtrace("cache", "verify", check=False).returncode == 1
    assert [outcome(workspace), outcome(workspace)] == ["miss", "hit"]
