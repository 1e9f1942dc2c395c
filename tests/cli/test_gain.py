"""How xtrace tells what the cache gained: the closing line, the headlines and the running totals."""

import fcntl
import json
import os
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
from helpers.workspace import need

import xtrace
from xtrace.driver.miss_kinds import MissKind, kind_of_miss
from xtrace.history.statistics import FILE_NAME, Statistics, StatisticsFile
from xtrace.lookup.key.facts import FACTS

SAVING = r", saving [\d.]+ m?s of work"
JARGON = re.compile(r"pathset|fingerprint|\bweak\b|\bstrong\b|phase|candidate|obstacle|evict|ambient|enumerate|probe")


@pytest.fixture
def project(workspace):
    need("gcc", "make")
    for stem in "abc":
        workspace.write(f"{stem}.c", f'#include "all.h"\nint {stem};\n')
    workspace.write("all.h", "")
    workspace.write("Makefile", "all: a.o b.o c.o\n%.o: %.c\n\tgcc $(FLAGS) -c $<\n")
    return workspace


def closing_lines(workspace, *arguments, options=(), **env):
    workspace.sh("rm -f *.o")
    done = workspace.xtrace("build", *options, "--", "make", "-s", *arguments, env={"CI": "true"} | env)
    return [line.removeprefix("xtrace: ") for line in done.stderr.splitlines()]


def totals(workspace, *options, **env):
    return json.loads(workspace.xtrace("cache", "stats", "--json", *options, env=env).stdout)["totals"]


def test_a_build_that_mostly_missed_gives_the_main_cause(project):
    assert closing_lines(project) == [
        "0 of 3 steps hit",
        "main cause, for 3 steps: nothing is stored for these arguments and settings",
        "fix: to keep the cache from one CI job to the next, use --remote, or save and restore XTRACE_DIR",
    ]
    project.write("a.c", "int edited;\n")
    (only,) = closing_lines(project)
    assert only.startswith("2 of 3 steps hit")
    project.write("all.h", "int more;\n")
    assert closing_lines(project)[1:] == ["main cause, for 2 steps: ${ROOT}/all.h changed (now stored for next time)"]
    assert closing_lines(project, "FLAGS=-DX")[1].startswith("main cause, for 3 steps: an argument is new: '-DX'")
    assert closing_lines(project, CPATH="x")[1:] == [
        "main cause, for 3 steps: the variable CPATH is now set",
        "fix: if CPATH cannot affect the result, give it to --pass-env, or add to xtrace.toml:",
        '  pass-env = ["CPATH"]',
    ]
    assert 'pass-env = ["CPATH"]' in project.xtrace("explain", "--step", "1").stdout
    counted = totals(project)
    assert (counted["local_hits"], counted["misses"]) == (3, {"new": 6, "file": 3, "variable": 3})


def test_the_step_summary_keeps_names_as_text(project):
    summary = project.write("../summary.md", "earlier\n")
    first, *rest = closing_lines(project, GITHUB_STEP_SUMMARY=str(summary))
    indented = [f"    xtrace: {line}" for line in rest]
    assert summary.read_text().splitlines() == ["earlier", "", f"xtrace: {first}", "", *indented]
    assert closing_lines(project, options=["-q"]) == []


def test_remote_hits_are_told_from_local_ones(project, tmp_path):
    (tmp_path / "remote").mkdir()
    shared = {"XTRACE_REMOTE": str(tmp_path / "remote")}
    closing_lines(project, **shared)
    project.xtrace("cache", "flush", env=shared)
    other = shared | {"XTRACE_DIR": str(tmp_path / "other"), "XTRACE_NO_SERVER": "1"}
    assert closing_lines(project, "a.o", **other)[0].startswith("1 of 1 step hit (0 local, 1 remote)")
    assert closing_lines(project, "N=1", **other)[0].startswith("3 of 3 steps hit (1 local, 2 remote)")
    assert re.fullmatch(f"3 of 3 steps hit({SAVING})?", closing_lines(project, "N=2", **other)[0])
    counted = totals(project, **other)
    assert (counted["local_hits"], counted["remote_hits"], counted["misses"]) == (4, 3, {})

    third = other | {"XTRACE_DIR": str(tmp_path / "third")}
    project.write("all.h", "int more;\n")
    assert "${ROOT}/all.h changed" in closing_lines(project, **third)[1]


def test_the_steps_lead_and_the_whole_is_not_red(project):
    # Enough work that a hit saves time on the busiest machine.
    project.write("all.h", "".join(f"int f{n}(void) {{ return 0; }}\n" for n in range(600)))
    script = f"gcc -c a.c; gcc -c b.c; gcc -c c.c; kill -0 {os.getpid()}"
    for _ in range(2):
        project.sh("rm -f *.o")
        done = project.xtrace("build", "--", "sh", "-c", script, env={"CI": "true"})
    gain = done.stderr.removeprefix("xtrace: ").removesuffix("\n")
    assert re.fullmatch(f"3 of 3 steps hit{SAVING}", gain)
    for subcommand in ("show", "explain"):
        plain = project.xtrace(subcommand).stdout
        assert plain.startswith(f"{gain}\n")
        assert "uncacheable as a whole" in plain
        assert "xtrace build" not in plain
        assert not JARGON.search(plain)
        assert "\x1b[31m" not in project.xtrace(subcommand, env={"FORCE_COLOR": "1"}).stdout
    assert "  3/3 hit  " in project.xtrace("show", "--list").stdout
    page = project.xtrace("export", "--format", "html").stdout
    assert re.findall(r'class="verdict ([^"]*)">([^<]*)', page) == [("gain hit", gain)]
    assert "Uncacheable as a whole: " in page


def test_nothing_is_advised_that_would_leave_ninja_uncacheable(project):
    need("ninja")
    project.write("build.ninja", "rule cc\n  command = gcc -c $in\nbuild a.o: cc a.c\nbuild b.o: cc b.c\n")
    project.xtrace("build", "--", "ninja")
    explained = project.xtrace("explain").stdout
    assert "nothing needs doing: its steps are cached one by one" in explained
    assert "trust" not in explained
    project.sh("rm *.o")
    findings = xtrace.audit(xtrace.Action(["ninja"], cwd=project.root, env=project.env)).findings
    (fix,) = {finding.fix for finding in findings if finding.rule == "uncacheable"}
    assert "`xtrace build`" in fix


def test_show_folds_routine_lookups_and_no_other(project):
    project.write("include/far.h", "")
    project.write("a.c", '#include "far.h"\n#if __has_include("option.h")\n#endif\n')
    project.xtrace("--", "make", "-s", "a.o", "FLAGS=-Iinclude")
    brief, full = (project.xtrace("show", *options).stdout for options in ([], ["--all"]))
    for kind in ("precompiled headers (", "make's built-in search (", "not yet made (1)", "in another folder ("):
        assert kind in brief
    for name in ("a.c.gch", "RCS", "a.o", "far.h"):
        assert [f"absent     ${{ROOT}}/{name}\n" in text for text in (brief, full)] == [False, True]
    assert "absent     ${ROOT}/option.h\n" in brief


def test_totals_last_until_they_are_zeroed(workspace):
    def copy(*options, **env):
        workspace.xtrace("--cache", *options, "--", "sh", "-c", "read line <in; echo $line >out", env=env)

    workspace.write("in", "1\n")
    copy()
    copy(XTRACE_HISTORY_LIMIT="0", XTRACE_NO_SERVER="1")
    copy("--verify")
    copy("--recache")
    workspace.xtrace("--cache", "--", "false", check=False)
    workspace.xtrace("--", "true")
    workspace.xtrace("cache", "clear")
    text = workspace.xtrace("cache", "stats").stdout
    assert "1 of 5 commands and steps (20%)" in text
    assert "1  failed: The command ended with a status other than 0." in text
    assert not JARGON.search(text)
    before = totals(workspace, "--zero")
    assert (before["misses"], before["uncacheable"]) == ({"new": 1, "requested": 2}, {"failed": 1})
    after = totals(workspace)
    assert after == Statistics(after["since_ns"]).fields()
    assert after["since_ns"] > before["since_ns"] > 0


def test_no_count_is_lost_among_writers(tmp_path):
    def add(_):
        with closing(StatisticsFile(str(tmp_path))) as file:
            file.add(Statistics(1, local_hits=1, misses={"new": 2}))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add, range(100)))
    with closing(StatisticsFile(str(tmp_path))) as file:
        assert file.read() == Statistics(1, local_hits=100, misses={"new": 200})


def test_trouble_with_the_totals_costs_only_counts(workspace):
    def run():
        assert workspace.xtrace("--cache", "--no-server", "--", "true").stderr == ""

    run()
    path = workspace.root / workspace.env["XTRACE_DIR"] / FILE_NAME
    with path.open() as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        run()
    path.write_bytes(b"\xff{")
    run()
    assert totals(workspace)["local_hits"] == 1
    path.write_text(later := '{"format": "xtrace-statistics", "version": 2}')
    run()
    assert "version 2" in workspace.xtrace("cache", "stats").stderr
    assert workspace.xtrace("cache", "stats", "--zero", check=False).returncode == 125
    assert path.read_text() == later


def test_each_cause_of_a_miss_has_its_kind(workspace, tmp_path):
    """The kinds go by the wording of the reasons, so each is checked against a real one."""

    def kind(script, cwd=workspace.root):
        action = xtrace.Action(["sh", "-c", script], cwd=cwd, env=workspace.env)
        with xtrace.Cache(tmp_path / "kinds", warn=print) as cache:
            miss = cache.lookup(action)
            if miss:
                miss = miss.try_restore()
            cache.store(action, xtrace.trace(action))
        return kind_of_miss(miss.reason)

    (tmp_path / "other").mkdir()
    assert [kind("pwd >out"), kind("pwd >out", tmp_path / "other")] == [MissKind.NEW, MissKind.LOCATION]
    shutil.rmtree(tmp_path / "kinds/blobs")
    (workspace.root / "out").unlink()
    assert kind("pwd >out") == MissKind.REMOVED
    assert [kind("tar cf b --mtime=@0 out") for _ in range(2)] == [MissKind.NEW, MissKind.UNCONFIRMED]
    assert {kind_of_miss(fact.when_different) for fact in FACTS} == {MissKind.LOCATION, MissKind.STREAMS}
