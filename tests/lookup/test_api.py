"""The Python API, as an executor uses it."""

import gc
import json
import os
import shutil
import subprocess
import sys
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers.workspace import PROJECT, need

import xtrace
from xtrace.lookup.observe import disk
from xtrace.lookup.outcomes import Miss
from xtrace.model.reasons import Reason


def test_a_miss_says_why_and_then_a_hit_restores(project):
    project.write("in", "a")
    action = project.sh("cat in >out; echo said; echo warned >&2")
    miss = project.cache.lookup(action)
    assert not miss
    assert "nothing is stored" in miss.reason
    run = xtrace.trace(action)
    assert project.cache.store(action, run)

    (project.root / "out").unlink()
    hit = project.open().lookup(action)
    assert not (project.root / "out").exists()
    hit.restore()
    assert (project.read("out"), hit.stdout, hit.stderr, hit.returncode) == ("a", b"said\n", b"warned\n", 0)
    assert hit.pathset == run.pathset
    assert hit.duration_ns == run.ended_ns - run.started_ns

    project.write("in", "b")
    assert project.cache.lookup(action).reason == "${ROOT}/in changed"


def test_restoring_prints_nothing(project, capfd):
    for _ in range(2):
        done = project.execute(project.sh("echo said"))
    assert (done.stdout, capfd.readouterr().out) == (b"said\n", "")


def test_a_run_can_be_stored_without_a_lookup(project):
    action = project.sh("echo x >out")
    assert project.cache.store(action, xtrace.trace(action))
    assert project.cache.lookup(project.sh("echo x >out"))


def test_a_miss_travels_between_caches_as_text(project):
    project.write("f", "a\n")
    action = project.sh("echo b >>f", outputs=["f"])
    miss = project.cache.lookup(action)
    assert miss.state.isascii()
    assert Miss.from_state(miss.state).state == miss.state
    assert project.open().store(action, xtrace.trace(action), miss.state)


def test_another_actions_run_is_refused(project):
    with pytest.raises(xtrace.XtraceError, match="not a run of this action"):
        project.cache.store(project.sh("echo a"), xtrace.trace(project.sh("echo b")))


@pytest.mark.parametrize(
    ("script", "afterwards", "reason"),
    [
        ("exit 3", None, "failed"),
        ("cat in", "in", "input-changed"),
        ("echo x >out; sleep .02", "out", "output-changed"),
        ("echo x 1<>in", None, "input-overwritten"),
        ("echo x >>in", None, "append"),
        ("ln in out", None, "hard-link"),
        ("shuf -e a b", None, "random"),
    ],
)
def test_what_cannot_be_replayed_is_refused_with_its_reason(project, script, afterwards, reason):
    project.write("in", "a")
    action = project.sh(script)
    run = xtrace.trace(action)
    if afterwards:
        project.write(afterwards, "edited")
    stored = project.cache.store(action, run)
    assert not stored
    assert stored.reason.startswith(f"{reason}: ")
    assert reason in set(Reason)
    assert not project.cache.lookup(action)


def test_a_result_lost_after_the_lookup_is_made_again(project):
    action = project.sh("echo x >out; echo said")
    project.execute(action)
    (project.root / "out").unlink()
    hit = project.cache.lookup(action)
    shutil.rmtree(project.store / "blobs")
    assert "removed from the cache" in hit.try_restore().reason
    assert os.listdir(project.root) == [".git"]
    hit.restore()
    assert (project.read("out"), hit.stdout) == ("x\n", b"said\n")
    assert project.cache.lookup(action).try_restore() is None


def test_a_cache_outlives_its_folder(project):
    action = project.sh("echo x >out")
    project.execute(action)
    shutil.rmtree(project.store)
    assert [project.execute(action).report.outcome for _ in range(2)][-1] == "hit"
    assert project.open().lookup(action)


def test_an_unusable_store_costs_a_warning(project):
    project.write("blocked", "")
    cache = project.open(project.root / "blocked/store")
    assert not project.execute(project.sh("echo x >out"), cache)
    assert project.read("out") == "x\n"
    assert "blocked/store" in project.warnings[-1]


def test_threads_share_a_cache(project):
    def build(number):
        project.write(f"{number}.in", str(number))
        action = project.sh(f"cat {number}.in >{number}.out")
        project.execute(action)
        (project.root / f"{number}.out").unlink()
        return project.execute(action).report.outcome, project.read(f"{number}.out")

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(build, range(24))) == [("hit", str(number)) for number in range(24)]


def test_each_path_is_examined_once(project, monkeypatch):
    action = project.sh("cat $(cat which)")
    for name in "abcd":
        project.write(name, name)
        project.write("which", name)
        project.execute(action)
    project.write("which", "a")
    examined, status_all = [], disk.status_all
    monkeypatch.setattr(disk, "status_all", lambda paths: examined.extend(paths) or status_all(paths))
    assert project.cache.lookup(action).candidates == 4
    assert len(examined) == len(set(examined)) > 4


def test_a_lookup_leaves_nothing_to_the_garbage_collector(project):
    """A server seldom collects, and a worker that grows is replaced."""
    project.execute(project.sh("echo a >a"))
    gc.disable()
    try:
        for script, hits in (("echo a >a", True), ("echo b >b", False)):
            action = project.sh(script)
            alive, found = weakref.ref(action), project.cache.lookup(action)
            assert bool(found) == hits
            if found:
                found.restore()
            del action, found
            assert alive() is None
    finally:
        gc.enable()


def test_a_declared_input_counts_though_nothing_reads_it(project):
    outcomes = []
    for version in "121":
        project.write("version", version)
        outcomes.append(project.execute(project.sh("true", inputs=["ver*"])).report.outcome)
    assert outcomes == ["miss", "miss", "hit"]


@pytest.mark.parametrize("looked_up", [True, False])
def test_a_declared_input_must_not_change_before_storing(project, looked_up):
    project.write("version", "1")
    action = project.sh("sleep .02", inputs=["version"])
    assert not (looked_up and project.cache.lookup(action))
    run = xtrace.trace(action)
    project.write("version", "2")
    assert project.cache.store(action, run).reason.startswith("input-changed")


def test_ignored_members_do_not_count_in_a_listing(project):
    action = project.sh("echo * >/dev/null", ignore=["*.log"])
    project.execute(action)
    project.write("build.log", "")
    assert project.cache.lookup(action)
    project.write("new.c", "")
    assert project.cache.lookup(action).reason == "${ROOT} gained new.c"


def test_passed_variables_do_not_count(project):
    project.execute(project.sh("true", env={"CI_BUILD": "1"}, pass_env=["CI_*"]))
    assert project.cache.lookup(project.sh("true", env={"CI_BUILD": "2"}, pass_env=["CI_*"]))
    assert not project.cache.lookup(project.sh("true"))


def test_a_named_root_relocates(project, tmp_path):
    outcomes = []
    for sdk in (tmp_path / "sdk1", tmp_path / "sdk2"):
        sdk.mkdir()
        (sdk / "f").write_text("same")
        action = xtrace.Action(["cat", sdk / "f"], cwd=project.root, roots={"SDK": sdk})
        outcomes.append(project.execute(action).report.outcome)
    assert outcomes == ["miss", "hit"]


@pytest.mark.parametrize("script", ["echo x >out", "cat >out", "pwd >out", "echo $SHLVL >out"])
def test_an_added_pathset_leads_to_its_result(project, script):
    action = project.sh(script, env={"SHLVL": "3"})
    run = xtrace.trace(action)
    strong = project.cache.store(action, run).report.strong
    source = project.cache.backing_store
    other = project.open(project.store.with_name("other"))
    (record,) = source.get_records([strong])
    other.backing_store.put_blobs({blob: lambda: (project.root / "out").open("rb") for blob in record.blobs})
    other.backing_store.put_records({strong: record})
    assert not other.lookup(action)
    other.add_pathset(action, run.pathset)
    assert other.lookup(action)


def test_public_fingerprints_are_the_caches_own(project):
    project.write("in", "a")
    action = project.sh("cat in >out")
    run = xtrace.trace(action)
    report = project.cache.store(action, run).report
    weak = xtrace.weak_fingerprint(action)
    assert (weak, xtrace.strong_fingerprint(weak, run.pathset, action)) == (report.weak, report.strong)
    project.write("in", "b")
    assert xtrace.weak_fingerprint(action) == weak
    assert xtrace.strong_fingerprint(weak, run.pathset, action) != report.strong


def test_a_runs_fingerprint_is_of_the_disk_before_it(project):
    action = project.sh("[ -e out ] || echo x >out")
    run = xtrace.trace(action)
    before, after = (xtrace.strong_fingerprint("weak", run.pathset, state) for state in (run, action))
    (project.root / "out").unlink()
    assert before == xtrace.strong_fingerprint("weak", run.pathset, action) != after


@pytest.mark.parametrize(("command", "relocates"), [("cat f", True), ("pwd", False), ("cat {root}/f", False)])
def test_public_fingerprints_relocate_only_when_that_is_safe(tmp_path, command, relocates):
    fingerprints = set()
    for root in (tmp_path / "one", tmp_path / "two"):
        root.mkdir()
        (root / "f").touch()
        action = xtrace.Action(command.format(root=root).split(), cwd=root, roots={"ROOT": root})
        fingerprints.add(
            xtrace.strong_fingerprint(xtrace.weak_fingerprint(action), xtrace.trace(action).pathset, action)
        )
    assert (len(fingerprints) == 1) == relocates


def test_the_fingerprint_command_agrees_with_the_cache(workspace, cached, tmp_path):
    workspace.write("f", "a")
    result = cached("--pathset", tmp_path / "p.json", "--", "cat", "f").result

    def fingerprint(*options):
        printed = json.loads(workspace.xtrace("fingerprint", *options, "--", "cat", "f").stdout)
        return printed["weak"], printed.get("strong")

    assert fingerprint() == (result["weak"], None)
    assert fingerprint("--pathset", tmp_path / "p.json") == (result["weak"], result["strong"])
    workspace.write("f", "b")
    assert fingerprint("--pathset", tmp_path / "p.json")[1] != result["strong"]


@pytest.mark.parametrize("script", ["cat p | $F - -- true", "$F /dev/stdin -- true <p", "$F <(cat p) -- true"])
def test_the_fingerprint_command_reads_a_pathset_from_a_descriptor(workspace, script):
    workspace.xtrace("--pathset", "p", "--", "true")
    env = {"F": "xtrace fingerprint --pathset"}
    assert workspace.sh(script, env=env).stdout == workspace.sh("$F p -- true", env=env).stdout


@pytest.mark.parametrize("name", ["absent.json", "broken.json", ".git"])
def test_the_fingerprint_command_names_a_bad_pathset(workspace, name):
    workspace.write("broken.json", "{")
    done = workspace.xtrace("fingerprint", "--pathset", name, "--", "true", check=False)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (125, "", 1)
    assert name in done.stderr


def test_the_example_executor(workspace, tmp_path):
    need("gcc")
    workspace.write("a.c", '#include "v.h"\nint v = V;\n')
    seen = []
    for value in (1, 1, 2, 1):
        workspace.write("v.h", f"#define V {value}\n")
        done = workspace.run(sys.executable, PROJECT / "examples/executor.py", tmp_path / "own", "gcc", "-S", "a.c")
        assert f".long\t{value}" in (workspace.root / "a.s").read_text().replace(".word", ".long")
        (workspace.root / "a.s").unlink()
        seen.append(done.stderr.strip())
    assert seen == ["miss", "hit", "miss", "hit"]


def test_a_root_inside_another_relocates_only_with_it(project):
    project.write("build/f", "a")
    project.write("other/f", "a")
    project.execute(project.sh("cat build/f", roots={"BUILD": "build"}))
    project.write("build/f", "b")
    assert not project.cache.lookup(project.sh("cat build/f", roots={"BUILD": "other"}))


def test_bad_arguments_are_xtraces_own_errors(project, tmp_path):
    action = project.sh("true")
    for call in (
        lambda: xtrace.Cache(""),
        lambda: xtrace.Cache(tmp_path, size_limit="5GB"),
        lambda: xtrace.Cache(tmp_path, warn=None),
        lambda: xtrace.Cache(tmp_path, remotes=[tmp_path]),
        lambda: project.cache.lookup(["true"]),
        lambda: project.cache.store(action, project.cache.lookup(action)),
        lambda: xtrace.strong_fingerprint(xtrace.weak_fingerprint(action), {}, action),
    ):
        with pytest.raises(xtrace.XtraceError):
            call()


def test_a_file_that_names_no_root_of_one_run_is_searched_again_for_another(project, tmp_path):
    one, two, three = (tmp_path / name for name in ("one", "two", "three"))
    for folder in (one, two, three):
        (folder / ".git").mkdir(parents=True)
    (tmp_path / "names").write_text(f"{two}/f")
    time.sleep(0.1)  # Nothing is remembered of a young file.
    for folder in (one, two):
        assert project.execute(
            xtrace.Action(["wc", "-l", tmp_path / "names"], cwd=folder, env={"LC_PAPER": folder.name[0]})
        )
    assert not project.cache.lookup(xtrace.Action(["wc", "-l", tmp_path / "names"], cwd=three, env={"LC_PAPER": "t"}))
    assert project.cache.lookup(xtrace.Action(["wc", "-l", tmp_path / "names"], cwd=three, env={"LC_PAPER": "o"}))


def has_fine_times(path):
    """As on most file systems since Linux 6.13."""
    return len({path.touch() or path.stat().st_mtime_ns for _ in range(20)}) == 20


def test_outputs_that_were_written_in_turn_get_distinct_times(project, tmp_path):
    names = ["folder", "file", "other", "last"]
    action = project.sh("mkdir folder; sleep .02; echo >file; sleep .02; mkdir other; sleep .02; echo >last")
    assert project.execute(action)
    for _ in range(10):
        subprocess.run(["rm", "-r", *names], cwd=project.root, check=True)
        project.cache.lookup(action).restore()
        times = [(project.root / name).stat().st_mtime_ns for name in names]
        assert times == sorted(set(times) if has_fine_times(tmp_path / "probe") else times)
