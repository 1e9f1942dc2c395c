"""`audit --reproduce`: rerunning a command in varied copies, and naming what its outputs depend on."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest
from helpers.workspace import BIN, need

import xtrace
from xtrace.audit.reproduce import factors, narrow

pytestmark = pytest.mark.usefixtures("sources")
ALL_FACTORS = ["time", "timezone", "path", "locale", "umask", "hostname", "user"]
NO_LOCALE_TO_BUILD = {"LANG": "de_DE.UTF-8", "LOCPATH": "/absent"}
# Each line makes one output, which is named for what it depends on.
SCRIPT = """\
gcc -g -c a.c -o path
gcc -c dated.c -o time.date
gzip -c words >time.checkout
echo >fresh; gzip -c fresh >time.fresh; rm fresh
date +%s >time.clock
zip -qX timezone.zip old
sort words >locale
: >mode; stat -c %a mode >umask; rm mode
uname -n >hostname
id -un >user
head -c 8 /dev/urandom >None
gcc -O2 -c a.c -o steady.o
LC_ALL=C sort words | gzip -n >steady.gz
"""
EXPECTED = {
    *(("path", "path"), ("time.date", "time"), ("time.checkout", "time"), ("time.fresh", "time")),
    *(("time.clock", "time"), ("timezone.zip", "timezone"), ("locale", "locale"), ("umask", "umask")),
    *(("hostname", "hostname"), ("user", "user"), ("None", None)),
}


@pytest.fixture(autouse=True)
def tools():
    need("bwrap", "gcc", "zip", "/usr/share/i18n/locales/de_DE")


@pytest.fixture
def quick(monkeypatch):
    """For tests that are not about the locale, which takes seconds to build."""
    monkeypatch.delitem(factors.FACTORS, "locale")


@pytest.fixture
def hasty(quick, monkeypatch):
    """For those that are not about the clock either, which need not wait for it to move."""
    monkeypatch.setattr(narrow, "PAUSE", 0)


def causes(report):
    found = (finding for finding in report.findings if finding.rule == "non-reproducible")
    return {(finding.path.removeprefix("${ROOT}/"), finding.factor) for finding in found}


def test_each_factor_is_named_for_an_ordinary_user(user_workspace, workspace, audit_command):
    for name in ("a.c", "a.h", "dated.c", "words"):
        user_workspace.write(name, (workspace.root / name).read_bytes())
    user_workspace.sh("touch -d 2001-02-03 old")
    status, document = audit_command(user_workspace, "--reproduce", "--", "sh", "-ec", SCRIPT)
    found = [finding for finding in document["findings"] if finding["rule"] == "non-reproducible"]
    assert {(finding["path"].removeprefix("${ROOT}/"), finding["factor"]) for finding in found} == EXPECTED
    assert ["two equal runs differ" in finding["message"] for finding in found].count(True) == 1
    assert [trial["factor"] for trial in document["trials"] if trial["varied"]] == ALL_FACTORS
    assert status == 1


def test_the_date_is_put_down_to_time_without_libfaketime(audit, hasty, monkeypatch):
    monkeypatch.setattr(factors, "FAKETIME_PLACES", ())
    report = audit("gcc -c dated.c; gcc -c a.c; date -d @9 +%z >zone", reproduce=True)
    assert causes(report) == {("dated.o", "time"), ("zone", "timezone")}
    assert "not varied: year: moving the clock by more than a day needs libfaketime" in report.render()


def test_an_output_may_have_several_factors(audit, quick):
    assert causes(audit("echo >b; zip -qX b.zip b", reproduce=True)) >= {("b.zip", "time"), ("b.zip", "timezone")}


def test_stdout_counts_when_there_is_no_other_output(audit, hasty):
    assert causes(audit("pwd", reproduce=True)) == {("<stdout>", "path")}


def test_reruns_start_from_the_tree_as_it_was_and_touch_nothing(audit, workspace, hasty, tmp_path):
    outside = tmp_path / "outside"
    workspace.sh('mkdir ../outside; echo given >../outside/given; ln -s "$PWD/words" link; ln a.c same.c')
    workspace.write("steps", f"echo more >>{workspace.root}/words; echo more >>link; mkdir {outside}/made\n")
    script = f"sh -e steps; cat ../outside/given >>{outside}/made/log; rm a.h; test a.c -ef same.c; echo >>~/.log"
    report = audit(f"{script}; uname -n >host", reproduce=True)
    assert causes(report) == {("host", "hostname")}
    assert [finding.rule for finding in report.findings].count("unchecked") == 0
    assert (workspace.root / "words").read_text() == "b\nA\na\nB\nmore\nmore\n"
    assert (outside / "made/log").read_text() == "given\n"
    assert Path(workspace.env["HOME"], ".log").read_text() == "\n"
    assert max(path.lstat().st_mtime_ns for path in tmp_path.rglob("*")) <= report.run.ended_ns


def test_a_write_that_only_a_rerun_makes_does_not_get_out(audit, workspace, hasty, tmp_path):
    (tmp_path / "outside").mkdir()
    report = audit(f"test $(umask) != 0077 || : >{tmp_path}/outside/stray; cp a.c b", reproduce=True)
    assert os.listdir(tmp_path / "outside") == []
    assert [trial.factor for trial in report.trials if not trial.varied and "failed with" in trial.detail] == ["umask"]


def test_an_incremental_build_stays_incremental(audit, workspace, hasty):
    workspace.write("Makefile", "c: b\n\tcat b >c\nb: words\n\techo rebuilt >b\n")
    workspace.sh("touch -d '-30 hours' words; echo kept >b")
    report = audit("make", reproduce=True)
    assert (report.findings, (workspace.root / "c").read_text()) == ([], "kept\n")


def test_a_locale_that_cannot_be_had_is_said_so(audit, monkeypatch):
    monkeypatch.setattr(narrow, "PAUSE", 0)
    monkeypatch.setattr(factors, "_output_of", lambda *argv: "")
    report = audit("sort words >b", reproduce=True)
    assert causes(report) == set()
    assert "not varied: locale: only the C locale is installed" in report.render()


def test_a_command_that_needs_the_network_is_not_reproduced(audit, hasty):
    with socket.create_server(("127.0.0.1", 0)) as server:
        code = f"import socket; socket.socket().connect({server.getsockname()})"
        report = audit(f'{sys.executable} -c "{code}"; cp a.c b', reproduce=True)
    [finding] = [finding for finding in report.findings if finding.rule == "unchecked"]
    assert "not reproduced" in finding.message
    assert "Connection refused" in finding.message
    assert not any(trial.varied for trial in report.trials)


def test_the_scratch_copies_are_removed(audit, workspace, hasty):
    audit("mkdir -p locked/in; chmod 500 locked; cp a.c b", {"TMPDIR": str(workspace.root)}, reproduce=True)
    assert list(workspace.root.glob("xtrace-*")) == []


def test_without_bubblewrap_the_command_does_not_run(audit, workspace, monkeypatch):
    monkeypatch.setenv("PATH", "/absent")
    with pytest.raises(xtrace.XtraceError, match="install the package bubblewrap"):
        audit("cp a.c b", reproduce=True)
    assert not (workspace.root / "b").exists()


def test_a_cache_inside_the_command_is_turned_off(audit, workspace, hasty):
    workspace.write("ccache", '#!/bin/sh\nif [ "$CCACHE_DISABLE" ]; then "$@"; else cp kept.o a.o; fi\n', 0o755)
    workspace.sh("gcc -g -c a.c -o kept.o")
    assert causes(audit("./ccache gcc -g -c a.c", reproduce=True)) == {("a.o", "path")}


def test_a_workspace_just_below_the_top_folder(workspace):
    tops = [f"/{name}" for name in os.listdir("/") if name not in ("proc", "dev")]
    view = [word for top in tops for word in ("--bind-try", top, top)]
    view += [
        "--dev",
        "/dev",
        "--bind",
        "/proc",
        "/proc",
        "--bind",
        workspace.root,
        "/xtrace-src",
        "--chdir",
        "/xtrace-src",
    ]
    command = ("xtrace", "audit", "--no-server", "--reproduce", "--format", "json", "--", "sh", "-c", "pwd >here")
    done = workspace.run("bwrap", *view, *command, check=False, env=NO_LOCALE_TO_BUILD)
    found = [(finding["rule"], finding.get("factor")) for finding in json.loads(done.stdout)["findings"]]
    assert found == [("non-reproducible", "path"), ("absolute-path", None)]


@pytest.mark.parametrize("marked", ["scratch/*/*/tree/waiting", "work/waiting"])
def test_killing_xtrace_ends_the_reruns_and_leaves_no_copy(workspace, tmp_path, marked):
    (scratch := tmp_path / "scratch").mkdir()
    env = workspace.env | {"TMPDIR": str(scratch), **NO_LOCALE_TO_BUILD}
    script = ": >waiting; if [ $(uname -n) = xtrace-other ]; then sleep 40; else sleep 1; fi"
    argv = [BIN / "xtrace", "audit", "--reproduce", "--", "sh", "-c", script]
    with subprocess.Popen(argv, cwd=workspace.root, env=env, stderr=subprocess.PIPE) as launcher:
        while not list(tmp_path.glob(marked)):
            assert launcher.poll() is None
            time.sleep(0.05)
        assert os.listdir(scratch)
        launcher.kill()
        assert b"Traceback" not in launcher.communicate(timeout=20)[1]
    assert os.listdir(scratch) == []


@pytest.mark.usefixtures("hasty")
def test_the_fixes_for_the_umask_and_the_time_zone_work(audit):
    script = ": >mode; stat -c %a mode >umask; rm mode; date -d @9 +%H >timezone"
    fixes = [each.fix for each in audit(script, reproduce=True).findings if each.rule == "non-reproducible"]
    zone, umask = (re.match(r"set (.*?) (for|in) the command", fix)[1] for fix in fixes)
    assert causes(audit(f"export {zone}; {umask}; {script}", reproduce=True)) == set()
