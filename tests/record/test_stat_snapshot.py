"""A run that is recorded late, from a stat snapshot, must be the run that was recorded at once."""

import os
import random
import shutil
import subprocess
import tempfile

import pytest
from helpers.tracing import bare

from xtrace.record.fs.stat_snapshot import take_stat_snapshot
from xtrace.record.recorder import record
from xtrace.trace.decode import read_trace
from xtrace.trace.native import run_traced

PLAYER = """
import os, sys
for line in sys.argv[1:]:
    try: eval(line)
    except OSError: pass
"""
LOOKS = ["open({!r}).read()", "os.stat({!r})", "os.lstat({!r})", "os.listdir({!r})", "os.readlink({!r})"]
CHANGES = ["os.mkdir({!r})", "os.rmdir({!r})", "open({!r}, 'w').write('x')", "open({!r}, 'a')", "os.chmod({!r}, 0o750)"]


@pytest.fixture
def log():
    with tempfile.NamedTemporaryFile() as file:
        yield file


def traced(box, command):
    context = box.context(command)
    trace, _ = run_traced(context.action.argv, context.cwd, context.action.env)
    assert trace.returncode == 0
    return trace, context


def lazily_traced(box, command, log):
    context = box.context(command)
    subprocess.run(bare(log.name, "auto", *context.action.argv), cwd=context.cwd, env=context.action.env, check=True)
    return read_trace(log, lazily=True), context


def facts(run):
    obstacles = [each for each in run.obstacles if not each.detail.endswith("before the run was recorded")]
    return run.pathset, obstacles, dict(run.before), run.effects, list(run.accesses), run.temporaries


def plant(chance, folder, depth):
    """Links never lead below or to a name that the player changes, so none is changed or loops."""
    folder.mkdir()
    (folder / "f").write_text("f")
    (folder / "l").symlink_to(chance.choice(["f", "..", "../d", "d/f", "gone", str(folder), "./d/../f"]))
    if depth:
        plant(chance, folder / "d", depth - 1)


@pytest.mark.parametrize("seed", range(4))
def test_nothing_is_lost_when_the_tree_is_removed_after_the_snapshot(box, seed, log):
    chance, program = random.Random(seed), []
    for top in map(str, range(10)):
        plant(chance, box.root / top, 3)
        for _ in range(40):
            path = "/".join([top, *chance.choices(["d", "d", "l", "n", "f", "d/..", "n/.."], k=chance.randint(1, 3))])
            program.append(chance.choice(LOOKS).format(path))
            program.append(chance.choice(CHANGES).format(f"{path}/{chance.choice('fn')}"))
    lazy, context = lazily_traced(box, ["/usr/bin/python3", "-ISBc", PLAYER, *program], log)
    trace = read_trace(log)
    at_once, snapshot = record(trace, context), take_stat_snapshot(trace, context.roots)
    lazy_snapshot = take_stat_snapshot(lazy, context.roots)
    for top in range(10):
        shutil.rmtree(box.root / str(top))

    assert facts(record(trace, context, snapshot=snapshot)) == facts(at_once)
    assert facts(record(lazy, context, snapshot=lazy_snapshot)) == facts(at_once)
    assert record(trace, context).pathset != at_once.pathset


@pytest.mark.parametrize(
    "command", ["ln -s f new", "rm link", "mv folder new", "mv f new", "ln f new", "chown $(id -u) f", "/bin/true @f"]
)
def test_there_is_no_snapshot_when_recording_needs_more(box, command):
    box.sh("mkdir folder; echo x >f; ln -s f link")
    trace, context = traced(box, command)
    assert take_stat_snapshot(trace, context.roots) is None


def test_there_is_no_snapshot_of_a_loop(box):
    os.symlink("loop", box.root / "loop")
    trace, context = traced(box, "test ! -e loop")
    assert take_stat_snapshot(trace, context.roots) is None


def test_a_script_that_changes_before_the_rules_read_it_is_noticed(box):
    box.sh("echo 'echo $PWD' >script")
    trace, context = traced(box, ["sh", "script"])
    snapshot = take_stat_snapshot(trace, context.roots)
    assert not record(trace, context, snapshot=snapshot).obstacles
    box.sh("echo : >script")
    assert [obstacle.reason for obstacle in record(trace, context, snapshot=snapshot).obstacles] == ["input-changed"]


def test_the_history_has_the_links_that_the_next_command_removes(workspace):
    workspace.sh("mkdir real; echo x >real/f; ln -s real link")
    workspace.sh("xtrace -- cat link/f && rm -r link real")
    shown = workspace.xtrace("export", "--format", "buildxl").stdout
    assert "real/f" in shown


def test_a_snapshot_holds_thousands_of_places(box):
    box.sh("mkdir a b; ln -s ../b a/l; cd b; seq 3000 | xargs touch")
    trace, context = traced(box, ["find", "-L", "a", "-size", "+1"])
    at_once, snapshot = record(trace, context), take_stat_snapshot(trace, context.roots)
    box.sh("rm -r a b")
    assert len(at_once.pathset.entries) > 3000
    assert facts(record(trace, context, snapshot=snapshot)) == facts(at_once)
