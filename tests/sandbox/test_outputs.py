"""What comes out of the sandbox."""

import os
import tempfile

import pytest


def listing(workspace):
    return workspace.sh("find . -mindepth 1 ! -name .git -printf '%P:%y\n' | sort").stdout.split()


def test_only_declared_outputs_come_out(workspace, sandboxed, tmp_path):
    done = sandboxed("-o", "*.o", "echo 1 >t; mv t a.o; echo >junk; mkdir d; echo >d/b.o; echo >../beside")
    assert (listing(workspace), done.stderr) == (["a.o:f"], "")
    assert not (tmp_path / "beside").exists()


def test_declaring_no_output_gets_a_warning(sandboxed):
    assert "no output is declared, so ${ROOT}/a.o stays" in sandboxed("echo >a.o").stderr


@pytest.mark.parametrize("glob", ["out", "out/", "out/**"])
def test_a_folder_comes_out_whole(workspace, sandboxed, glob):
    sandboxed("-o", glob, "mkdir -p t/a/b t/empty; echo 1 >t/a/b/f; chmod 750 t/a/b/f; chmod 555 t/a; mv t out")
    assert listing(workspace) == ["out/a/b/f:f", "out/a/b:d", "out/a:d", "out/empty:d", "out:d"]
    assert workspace.sh("stat -c %a out/a out/a/b/f").stdout.split() == ["555", "750"]


def test_old_outputs_are_hidden_and_their_neighbours_stay(workspace, sandboxed):
    workspace.write("out/old", "old")
    workspace.write("out/new", "old")
    assert sandboxed("-o", "out", "ls out; echo new >>out/new").stdout == ""
    assert workspace.sh("cat out/old out/new").stdout == "oldnew\n"


def test_an_input_that_is_also_an_output_can_be_edited_or_removed(workspace, sandboxed):
    untouched = [workspace.write(name, "a\n") for name in ("edited", "appended", "removed", "untouched")][-1]
    before = untouched.stat()
    sandboxed("-i", "*ed", "-o", "*ed", "sed -i s/a/b/ edited; echo c >>appended; rm removed")
    assert workspace.sh("ls; cat edited appended").stdout.split() == ["appended", "edited", "untouched", "b", "a", "c"]
    assert (untouched.stat().st_ino, untouched.stat().st_ctime_ns) == (before.st_ino, before.st_ctime_ns)


def test_a_failed_command_keeps_its_status_and_its_log(workspace, sandboxed):
    assert sandboxed("-o", "log", "echo why >log; exit 3", check=False).returncode == 3
    assert (workspace.root / "log").read_text() == "why\n"


def test_a_link_comes_out_as_a_link_and_is_not_followed_later(workspace, sandboxed):
    private = workspace.write("private/file", "private")
    sandboxed("-o", "out", "ln -s private out")
    assert os.readlink(workspace.root / "out") == "private"
    sandboxed("-o", "out", "mkdir out private; echo new >out/file; echo new >private/file")
    assert (private.read_text(), (workspace.root / "out/file").read_text()) == ("private", "new\n")


def test_a_link_on_the_way_to_an_output_brings_nothing_out(workspace, sandboxed):
    private = workspace.write("private/file", "private")
    (workspace.root / "out").mkdir()
    sandboxed("-o", "out/file", f"rmdir out; ln -s {private.parent} out")
    assert listing(workspace) == ["out:d", "private/file:f", "private:d"]


def test_an_output_is_not_written_through_a_link_that_stands_in_its_way(workspace, sandboxed):
    private = workspace.write("private/a.o", "private")
    (workspace.root / "sub").symlink_to("private")
    done = sandboxed("-o", "**/*.o", "mkdir sub; echo new >sub/a.o", check=False)
    assert (done.returncode, private.read_text()) == (125, "private")
    assert "sub is a file or a link" in done.stderr


def test_a_build_folder_may_be_a_link_to_elsewhere(workspace, sandboxed, tmp_path):
    (tmp_path / "fast").mkdir()
    (workspace.root / "build").symlink_to(tmp_path / "fast")
    sandboxed("-o", "build/a.o", "echo new >build/a.o")
    assert (tmp_path / "fast/a.o").read_text() == "new\n"


def test_outputs_come_from_a_store_on_another_file_system(workspace, sandboxed):
    with tempfile.TemporaryDirectory(dir="/dev/shm") as store:
        assert os.stat(store).st_dev != workspace.root.stat().st_dev
        script = "echo 1 >f; chmod 751 f; touch -d @5 f; ln -s f l"
        sandboxed("--no-server", "-o", "[fl]", script, env={"XTRACE_DIR": store})
    assert workspace.sh("stat -c '%a %Y' f; readlink l; cat l").stdout.split() == ["751", "5", "f", "1"]


def test_an_ignored_output_comes_out_of_a_new_folder(workspace, sandboxed):
    sandboxed("-o", "logs/*.log", "--ignore", "logs/*", "mkdir logs junk; echo >logs/a.log; echo >junk/b")
    assert listing(workspace) == ["logs/a.log:f", "logs:d"]


def test_a_hard_link_to_a_copied_input_is_no_change_to_it(workspace, sandboxed, cached):
    for number in range(20):
        workspace.write(f"in/{number}.txt", "x")
    options = "-i", "in/*.txt", "-o", "out"
    script = "mkdir out; for f in in/*; do ln $f out 2>/dev/null || cp $f out; done"
    for _ in range(2):
        cached(*options, script)
        assert workspace.sh("cat out/*; rm -r out").stdout == "x" * 20
    assert sandboxed(*options, script + "; for f in out/*; do echo -n y >$f; done", check=False).returncode == 125
