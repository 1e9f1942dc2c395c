"""A stranger installs xtrace and traces a compile."""

import json
import subprocess
import tarfile

from helpers.ordinary_user import UserWorkspace, install
from helpers.workspace import PROJECT, need


def check_traces_a_compile(user):
    assert user.run("id", "-u").stdout != "0\n"
    user.write("far/v.h", "#define V 1\n")
    user.write("near/other.h", "")
    user.write("m.c", "#include <v.h>\nint v = V;\n")

    done = user.xtrace("--pathset", "p.json", "--", "gcc", "-Inear", "-Ifar", "-c", "m.c")

    assert (done.stdout, done.stderr) == ("", "")
    pathset = json.loads((user.root / "p.json").read_text())
    entries = {(entry["kind"], entry["path"]) for entry in pathset["entries"]}
    assert {("miss", "${ROOT}/near/v.h"), ("read", "${ROOT}/far/v.h")} <= entries
    assert [output["path"] for output in pathset["outputs"]] == ["${ROOT}/m.o"]
    assert not any(path.startswith(f"{PROJECT}/") for _, path in entries)
    assert user.xtrace("server", "status").stdout.startswith("running")


def test_from_a_wheel(user_workspace):
    need("gcc")
    check_traces_a_compile(user_workspace)


def test_from_a_git_url(distributions, public_tmp_path):
    need("gcc", "git")
    with tarfile.open(next(distributions.glob("*.tar.gz"))) as package:
        source = public_tmp_path / package.getnames()[0].partition("/")[0]
    subprocess.run(["tar", "-xf", package.name, "--no-same-owner", "-C", public_tmp_path], check=True)
    git = "git init -q && git add . && git -c user.name=test -c user.email=test@example.org commit -qm source"
    subprocess.run(git, shell=True, cwd=source, check=True)
    user = UserWorkspace.create(public_tmp_path / "user", install(public_tmp_path / "venv", f"git+{source.as_uri()}"))
    try:
        check_traces_a_compile(user)
    finally:
        user.xtrace("server", "stop", check=False)


def test_the_wheel_names_its_platform(distributions):
    assert not next(distributions.glob("*.whl")).name.endswith("-any.whl")


def test_the_source_package_has_every_folder(distributions):
    with tarfile.open(next(distributions.glob("*.tar.gz"))) as package:
        names = {name.split("/")[1] for name in package.getnames()}
    assert {"csrc", "docs", "man", "src", "tests"} <= names
    assert not {".cache", ".venv", "build", "dist"} & names


def test_the_wheel_has_the_launchers_for_compilers(user_workspace):
    need("gcc")
    user_workspace.write("a.c", "int a;\n")
    user_workspace.sh('mkdir links; ln -s "$(command -v xtrace)" links/cc')
    for compiler in ("xtrace-cache gcc", "links/cc"):
        script = f"{compiler} -c a.c; rm a.o; {compiler} -c a.c; rm a.o; xtrace explain"
        assert user_workspace.sh(script).stdout.startswith("hit: ")


def test_man_finds_the_page(user_workspace):
    need("man")
    assert user_workspace.run("man", "-w", "xtrace").stdout.endswith("/venv/share/man/man1/xtrace.1\n")


def test_the_library_works_from_the_wheel(user_workspace):
    user_workspace.write("in.txt", "text")
    script = "import xtrace; print(*(e.path for e in xtrace.trace(xtrace.Action(['cat', 'in.txt'])).pathset.entries))"
    assert "${ROOT}/in.txt" in user_workspace.run(user_workspace.programs / "python", "-c", script).stdout.split()


def test_the_doctor_is_content(user_workspace):
    report = user_workspace.xtrace("doctor").stdout
    for part in ("backend auto", "backend ptrace", "backend preload", "store", "server"):
        assert f"ok      {part}" in report


def test_a_report_that_the_user_may_not_write_stops_the_command(user_workspace):
    user_workspace.write("kept.json", "old", 0o444)
    for path in ("kept.json", "/usr/result.json"):
        done = user_workspace.xtrace("--result", path, "--", "touch", "ran", check=False)
        assert (done.returncode, done.stderr) == (125, f"xtrace: cannot write --result {path!r}: Permission denied\n")
    assert (user_workspace.root / "kept.json").read_text() == "old"
    assert not (user_workspace.root / "ran").exists()


def test_a_writable_report_in_a_read_only_folder(user_workspace):
    report = user_workspace.write("fixed/result.json", "old")
    user_workspace.sh("chmod 555 fixed; xtrace --result fixed/result.json -- true; chmod 755 fixed")
    assert json.loads(report.read_text())["outcome"] == "traced"


def test_a_home_that_cannot_be_written_costs_one_warning(user_workspace):
    done = user_workspace.xtrace("--", "echo", "ran", env={"HOME": "/nonexistent"})
    user_workspace.xtrace("server", "stop", env={"HOME": "/nonexistent"})
    assert done.stdout == "ran\n"
    assert len(done.stderr.splitlines()) == 1
    assert "/nonexistent" in done.stderr
