"""`xtrace show`."""

import json

import pytest


@pytest.fixture
def recorded(workspace):
    workspace.write("in.txt", "")
    workspace.write("dir/member", "")
    workspace.xtrace(
        "--trace", "../t.jsonl", "--", "sh", "-c", "cat in.txt absent.h; ls dir > out; exit 3", check=False
    )
    return workspace


def lines(done):
    return [" ".join(line.split()) for line in done.stdout.splitlines()]


def test_the_summary(recorded):
    shown = lines(recorded.xtrace("show"))
    assert shown[0] == "sh -c 'cat in.txt absent.h; ls dir > out; exit 3'"
    assert shown[1] == "outcome traced"
    assert shown[2].startswith("ended exit 3 after")
    assert {"read ${ROOT}/in.txt", "absent ${ROOT}/absent.h", "listed ${ROOT}/dir", "file ${ROOT}/out"} <= set(shown)


def test_the_tree_puts_each_access_under_its_process(recorded):
    shown = recorded.xtrace("show", "--path", "*.h", "--path", "dir", "--kind", "miss", "--kind", "enumerate").stdout
    assert [line.partition(" [")[0] for line in shown.splitlines()[1:]] == [
        "  cat in.txt absent.h",
        "    miss       ${ROOT}/absent.h",
        "  ls dir",
        "    enumerate  ${ROOT}/dir",
    ]


def test_json_obeys_the_filters(recorded):
    document = json.loads(recorded.xtrace("show", "--json", "--process", "cat", "--path", ".", "--kind", "read").stdout)
    assert [access["path"] for access in document["accesses"]] == ["${ROOT}/in.txt"]
    assert document["processes"][document["accesses"][0]["process"]]["argv"][0] == "cat"
    assert document["returncode"] == 3


def test_a_run_is_found_by_id_or_file_and_from_a_subfolder(recorded):
    tree = recorded.xtrace("show", "--tree").stdout
    recorded.xtrace("--", "true")
    newest, oldest = lines(recorded.xtrace("show", "--list"))
    assert newest.endswith("traced exit 0 true")
    assert recorded.xtrace("show", "--tree", oldest[:8], cwd=recorded.root / "dir").stdout == tree
    assert recorded.xtrace("show", "--tree", "--", "../t.jsonl").stdout == tree


def test_a_file_that_is_no_trace_is_refused(recorded):
    for name in ("in.txt", "dir"):
        done = recorded.xtrace("show", name, check=False)
        assert (done.returncode, done.stderr.count("\n")) == (125, 1)
        assert name in done.stderr


def test_each_workspace_has_its_own_history(recorded):
    recorded.write("other/xtrace.toml", "")
    recorded.xtrace("--", "true", cwd=recorded.root / "other")
    assert lines(recorded.xtrace("show"))[0].startswith("sh -c")


def test_a_hit_shows_the_processes_of_the_run_that_it_replays(workspace):
    workspace.write("in.txt", "")
    for _ in range(2):
        workspace.xtrace("--cache", "--", "sh", "-c", "cat in.txt; true")
    document = json.loads(workspace.xtrace("show", "--json").stdout)
    assert document["outcome"] == "hit"
    assert ["cat", "in.txt"] in [process["argv"] for process in document["processes"]]

    workspace.sh('rm -r "$XTRACE_DIR/history"')
    workspace.xtrace("--cache", "--", "sh", "-c", "cat in.txt; true")
    shown = [line.partition(" (saving ")[0] for line in lines(workspace.xtrace("show"))]
    assert {"outcome hit", "read ${ROOT}/in.txt"} <= set(shown)


def test_hostile_names_stay_text(workspace):
    name = "a\x1b]0;title\x07\n\u202e\udcff[bold]"
    workspace.write(name, "")
    workspace.xtrace("--", "cat", name)
    for arguments in ((), ("--tree",), ("--list",)):
        shown = workspace.xtrace("show", *arguments).stdout
        assert r"a\x1b]0;title\x07\n\u202e\xff[bold]" in shown
        assert shown.replace("\n", "").isprintable()
    assert f"${{ROOT}}/{name}" in [
        item["path"] for item in json.loads(workspace.xtrace("show", "--json").stdout)["entries"]
    ]


def test_a_run_under_another_root_can_be_looked_back_on(workspace):
    workspace.write("src/in", "text")
    workspace.xtrace("--root", "ROOT=src", "--", "cp", "src/in", "src/out")
    for words in ("show", "explain", "affected ${ROOT}/in", "export --format json"):
        assert "cp" in workspace.xtrace(*words.split(), "--root", "ROOT=src").stdout


def test_a_file_of_the_wrong_kind_is_called_so(workspace):
    workspace.xtrace("--pathset", "p", "--trace", "t", "--", "true")
    for words, complaint in {
        "show p": "it is an xtrace-pathset file",
        "import t": "it is an xtrace-trace file",
        "fingerprint --pathset t -- true": "it is an xtrace-trace file",
        "explain t": "t is a file; this needs an id",
    }.items():
        assert complaint in workspace.xtrace(*words.split(), check=False).stderr


def test_a_build_without_steps_is_not_told_to_be_a_build(workspace):
    workspace.xtrace("build", "--", "true")
    assert "this build has no steps" in workspace.xtrace("show", "--steps", check=False).stderr
