"""`xtrace explain` names what differed."""

import json
import shutil

import pytest
from helpers.workspace import need

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.explain import hash_values
from xtrace.lookup.last_run import LastRun
from xtrace.model.pathset import Entry, Kind


def explain(workspace, *arguments):
    return json.loads(workspace.xtrace("explain", "--json", *arguments).stdout)


def test_phase_one_names_the_argument_and_setting(workspace, cached):
    cached("--", "echo", "other", "command")
    cached("--", "echo", "-n", "subject", "old")
    cached("--", "echo", "unrelated")
    cached("--", "echo", "subject", "new", umask=0o077)
    verdict = explain(workspace)
    assert verdict["phase"] == "weak"
    assert verdict["differences"][:-1] == [
        "argument 1 is gone: '-n'",
        "argument 2 changed from 'old' to 'new'",
    ]
    assert verdict["differences"][-1].endswith("to 077")


def test_phase_two_names_the_variables(workspace, cached):
    cached("--", "sh", "-c", ":", env={"EDITED": "1", "GONE": "1", "GITHUB_SHA": "a"})
    cached("--", "sh", "-c", ":", env={"EDITED": "2", "ADDED": "1", "GITHUB_SHA": "b"})
    assert explain(workspace)["differences"] == [
        "the variable ADDED is now set",
        "the variable EDITED changed",
        "the variable GONE is no longer set",
    ]


def test_phase_one_names_a_declared_input(workspace, cached):
    for version in "12":
        workspace.write("version", version)
        cached("-i", "version", "--", "true")
    assert explain(workspace)["differences"] == ["the declared input ${ROOT}/version changed"]


def test_phase_two_names_the_header_even_after_further_edits(workspace, cached):
    need("gcc")
    workspace.sh("mkdir near far; echo 'int a;' >far/v.h; echo '#include <v.h>' >m.c")
    command = ("--", "gcc", "-Inear", "-Ifar", "-c", "m.c")
    cached(*command)
    workspace.write("near/v.h", "int b;")
    missed = cached(*command).result
    workspace.write("m.c", "int c;")
    cached(*command)
    assert missed["reason"] == "${ROOT}/near/v.h now exists"
    text = workspace.xtrace("explain", missed["run"]).stdout
    assert "this command has been stored, but what it depends on has changed" in text
    assert "${ROOT}/near/v.h now exists" in text
    assert "m.c changed" not in text
    assert explain(workspace)["differences"] == ["${ROOT}/m.c changed"]


@pytest.mark.parametrize(
    ("script", "edit", "difference"),
    [
        ("cat d/f", "rm d/f", "${ROOT}/d/f no longer exists"),
        ("cat d/f", "chmod 600 d/f", "${ROOT}/d/f changed mode from 644 to 600"),
        ("cat d/f", "rm d/f; mkdir d/f", "${ROOT}/d/f is now another type of file"),
        ("cat d/f", "mv d e; ln -s e d", "${ROOT}/d is now a link"),
        ("cat l", "ln -sf g l", "${ROOT}/l now points to g, not d/f"),
        ("echo d/*", "mv d/f d/g", "${ROOT}/d gained g and lost f"),
        ("test -s d/f", "touch -d 2001-01-01 d/f", "${ROOT}/d/f changed size or mtime"),
    ],
)
def test_each_kind_of_change_has_its_words(project, workspace, script, edit, difference):
    workspace.sh("mkdir d; echo a >d/f; ln -s d/f l", cwd=project.root, umask=0o022)
    project.execute(project.sh(script))
    workspace.sh(edit, cwd=project.root)
    assert project.cache.lookup(project.sh(script)).changes == [difference]


def test_another_checkout_is_named_as_the_cause(project, tmp_path):
    project.execute(project.sh("pwd"))
    other = shutil.copytree(project.root, tmp_path / "other")
    assert "where its checkout is" in project.cache.lookup(project.sh("pwd", cwd=other)).reason


def test_other_outcomes_are_explained(workspace, cached):
    def last():
        return workspace.xtrace("explain").stdout

    assert workspace.xtrace("explain", check=False).returncode == 125
    workspace.xtrace("--", "true")
    assert "--cache" in last()
    cached("--", "true")
    assert "no earlier stored run" in last()
    cached("--", "true")
    assert last().startswith("hit: true")
    cached("--", "cat", input="a")
    assert "not stored: stdin" in last()


def test_names_cannot_act_on_the_terminal(workspace, cached):
    for content in "ab":
        workspace.write("\x1b[2J", content)
        cached("--", "cat", "\x1b[2J")
    text = workspace.xtrace("explain").stdout
    assert "\\x1b[2J changed" in text
    assert "\x1b" not in text


def test_no_variables_value_is_kept_in_clear(workspace, cached, tmp_path):
    for secret in ("hunter2-first", "hunter2-second"):
        cached("--", "sh", "-c", ":", env={"TOKEN": secret})
    assert explain(workspace)["differences"] == ["the variable TOKEN changed"]
    files = [file for file in (tmp_path / "store").rglob("*") if file.is_file()]
    assert files
    assert not [file for file in files if b"hunter2" in file.read_bytes()]


def test_a_values_hash_differs_between_stores(tmp_path):
    one, again, two = (hash_values({"PIN": "1234"}, str(tmp_path / name)) for name in ("one", "one", "two"))
    assert one == again != two


def test_every_obstacle_is_listed_with_what_to_do(workspace, cached):
    cached("--", "sh", "-c", "cat /proc/uptime - >/dev/null; echo a >>log; nproc", input="a")
    verdict = explain(workspace)
    assert [text.partition(":")[0] for text in verdict["obstacles"]] == ["stdin", "kernel-file", "machine", "append"]
    settings = [line.strip() for advice in verdict["advice"] for line in advice.splitlines()[1:]]
    assert workspace.xtrace("explain").stdout.split()[-1] == settings[-1].split()[-1]

    workspace.write("xtrace.toml", "\n".join(sorted(settings, key=lambda line: not line.startswith(("ig", "out")))))
    assert cached("--", "sh", "-c", "cat /proc/uptime >/dev/null; echo a >>log; nproc").result["outcome"] == "miss"


def test_another_job_of_the_same_program_is_not_compared(workspace, cached):
    cached("--", "true", "-S", ".", "-B", "b")
    cached("--", "true", "--build", "b")
    assert explain(workspace)["compared_with"] == ""
    cached("--", "true", "-v", "--build", "b")
    assert explain(workspace)["differences"] == ["argument 1 is new: '-v'"]


def test_the_closest_of_the_recent_runs_is_compared(workspace, cached):
    for contents in ("111", "222", "113"):
        for name, content in zip("abc", contents, strict=True):
            workspace.write(name, content)
        cached("--", "cat", "a", "b", "c")
    assert explain(workspace)["differences"] == ["${ROOT}/c changed"]


@pytest.mark.parametrize(
    ("change", "value", "expected"),
    [
        ("echo 2 >a; touch c", "1", "${ROOT}/a changed"),
        ("echo 2 >b", "1", "${ROOT}/b now exists"),
        (":", "2", "no file differs from a stored run, so a variable differs"),
    ],
)
def test_a_miss_is_explained_by_a_run_on_a_remote(workspace, cached, tmp_path, change, value, expected):
    (tmp_path / "shared").mkdir()
    command = ("--remote", str(tmp_path / "shared"), "--", "sh", "-c", "cat a c; [ ! -e b ] || echo b")
    workspace.sh("echo 1 | tee a >c")
    cached(*command, env={"V": "1"})
    workspace.xtrace("cache", "flush", env={"XTRACE_REMOTE": str(tmp_path / "shared")})
    workspace.sh(change)
    env = {"XTRACE_DIR": str(tmp_path / "other-store"), "XTRACE_NO_SERVER": "1", "V": value}
    reason = cached("--remote-read-only", *command, env=env).result["reason"]
    assert reason.startswith(expected) and "among other" not in reason


def test_the_note_that_a_remote_gets_tells_no_secret():
    entries = [Entry("${ROOT}", Kind.ENUMERATE), Entry("${ROOT}/key", Kind.READ)]
    note = LastRun(Candidate.of(entries), ("40755  8private", "100600  0123abcd"), variables={"TOKEN": "hashed"})
    shared = LastRun.decode(note.for_sharing().encode())
    assert (shared.pins, shared.variables) == (("", "100600  0123"), {})
