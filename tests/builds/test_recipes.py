"""Each block of docs/recipes.md, and the job of docs/ci.md, run as it stands."""

import json
import os
import re
import shutil
import sys
import time

import pytest
from helpers.cache_servers import NGINX, nginx
from helpers.manual import blocks_of
from helpers.workspace import BIN, PROJECT, Workspace, need

SECTIONS = re.split(r"^## (.*)\n", (PROJECT / "docs/recipes.md").read_text(), flags=re.MULTILINE)[1:]
BLOCKS = {
    title: re.findall(r"^```\w+\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    for title, text in zip(SECTIONS[::2], SECTIONS[1::2], strict=True)
}
FILES = {
    "main.c": '#include <stdio.h>\nint answer(void);\nint main(void) { printf("%d", answer()); }\n',
    "answer.c": "int answer(void) { return 42; }\n",
    "Makefile": "app: main.o answer.o\n\t$(CC) -o $@ $^\nclean:\n\trm -f app *.o\n",
    "CMakeLists.txt": "cmake_minimum_required(VERSION 3.16)\nproject(app C)\nadd_executable(app main.c answer.c)\n",
    "meson.build": "project('app', 'c')\nexecutable('app', 'main.c', 'answer.c')\n",
    "build.ninja": "rule cc\n command = gcc -c $in -o $out\nrule link\n command = gcc $in -o $out\n"
    "build main.o: cc main.c\nbuild answer.o: cc answer.c\nbuild app: link main.o answer.o\n",
}
EXECUTOR = "Embedding in an executor"
[CI_JOB] = [block.text for block in blocks_of((PROJECT / "docs/ci.md").read_text()) if "tested in" in block.mark]
C_RECIPES = [
    ("make", 0, "make", "app"),
    ("make", 1, "make", "app"),
    ("CMake", 0, "cmake", "build/app"),
    ("CMake", 1, "cmake", "build/app"),
    ("Ninja", 0, "ninja", "app"),
    ("Meson", 0, "meson", "build/app"),
]
PACKAGE = '{"scripts": {"build": "node build.js"}}'
BUILD_SCRIPT = 'const fs = require("fs"); fs.writeFileSync("out", fs.readFileSync("in"))'
# For each recipe: its program, its files, what a clean removes, and a command that prints the answer.
LANGUAGES = {
    "A JavaScript workspace": (
        "npm",
        {"packages/a/package.json": PACKAGE, "packages/a/build.js": BUILD_SCRIPT, "packages/a/in": "42"},
        "packages/a/out",
        "cat packages/a/out",
    ),
    "Python": (
        "/usr/bin/pytest-3",
        {"test_a.py": "def test(): open('out', 'w').write('42')"},
        "out __pycache__",
        "cat out",
    ),
    "Go": (
        "go",
        {"go.mod": "module example.test/app\n", "main.go": "package main\nfunc main() { print(42) }\n"},
        "app ~/.cache",
        "./app 2>&1",
    ),
    "Java": (
        "javac",
        {"src/A.java": "class A { public static void main(String[] a) { System.out.print(42); } }"},
        "classes app.jar",
        "java -cp app.jar A",
    ),
}


def check_out(workspace, answer=42):
    need("gcc", "make")
    for name, text in FILES.items():
        workspace.write(name, text.replace("42", str(answer)))


def commands(workspace):
    """The outcome and arguments of the last build's steps, or else of each wrapped command, oldest first."""
    if build := json.loads(workspace.xtrace("show", "--json").stdout).get("build"):
        return build["steps"]
    return json.loads(workspace.xtrace("show", "--list", "--json").stdout)["runs"][::-1]


def were_replayed(workspace, *sources):
    latest = {os.path.basename(word): each["outcome"] for each in commands(workspace) for word in each["argv"]}
    return [latest[source] in ("hit", "covered") for source in sources]


def test_every_block_is_run():
    tested = {(title, number) for title, number, _, _ in C_RECIPES}
    tested |= {("cargo", 0), ("clang-cl", 0), (EXECUTOR, 0)}
    tested |= {(title, 0) for title in LANGUAGES}
    assert {(title, number) for title, blocks in BLOCKS.items() for number in range(len(blocks))} == tested


@pytest.mark.parametrize(("title", "number", "tool", "program"), C_RECIPES)
def test_after_a_clean_and_an_edit_only_the_edited_file_is_compiled(workspace, title, number, tool, program):
    need(tool, "ninja")
    for answer in (42, 43):
        workspace.sh("rm -rf build app *.o .ninja_log")
        check_out(workspace, answer)
        workspace.sh(BLOCKS[title][number])
        assert workspace.run(f"./{program}").stdout == str(answer)
    assert were_replayed(workspace, "main.c", "answer.c") == [True, False]


def test_clang_cl(workspace):
    need("clang")
    workspace.write("main.c", "int main(void) { return 0; }\n")
    (workspace.root / "clang-cl").symlink_to(shutil.which("clang"))
    for _ in range(2):
        workspace.sh(f"rm -f main.obj; PATH=$PWD:$PATH\n{BLOCKS['clang-cl'][0]}test -s main.obj")
    assert were_replayed(workspace, "main.c") == [True]


def test_cargo(workspace):
    need("/usr/bin/cargo")
    workspace.write("Cargo.toml", '[package]\nname = "app"\nversion = "0.1.0"\nedition = "2018"\n')
    workspace.write("src/lib.rs", "pub fn answer() -> i32 { 42 }\n")
    for more in (0, 1):
        workspace.sh("rm -rf target")
        workspace.write("src/main.rs", f'fn main() {{ print!("{{}}", app::answer() + {more}) }}\n')
        workspace.sh(BLOCKS["cargo"][0])
        assert workspace.run("target/debug/app").stdout == str(42 + more)
    assert were_replayed(workspace, "lib.rs", "main.rs") == [True, False]


@pytest.mark.parametrize("title", LANGUAGES)
def test_a_language_hits_in_the_third_clean_checkout(workspace, title):
    program, files, made, answer = LANGUAGES[title]
    need(program)
    workspace.env |= {"PATH": f"/usr/bin:/bin:{BIN}", "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    for turn in range(3):
        time.sleep(1 if turn == 1 else 0)
        workspace.sh(f"rm -rf {made}")
        for name, text in files.items():
            workspace.write(name, text)
        workspace.sh(BLOCKS[title][0])
    assert workspace.sh(answer).stdout == "42"
    latest = commands(workspace)[-BLOCKS[title][0].count("xtrace") :]
    assert [run["reason"] for run in latest if run["outcome"] != "hit"] == []


def test_ci_jobs_share_what_the_main_branch_built(workspace, tmp_path):
    need(NGINX, "cmake", "ninja")

    def job(name, branch, answer):
        variables = {"XTRACE_REMOTE": server.url, "CI_COMMIT_BRANCH": branch, "CI_JOB_ID": name, "HOSTNAME": name}
        machine = Workspace(tmp_path / name, workspace.env | variables | {"XTRACE_DIR": f"{tmp_path}/{name}.store"})
        check_out(machine, answer)
        try:
            assert "not updated" not in machine.sh(CI_JOB).stdout
            assert machine.run("build/app").stdout == str(answer)
            return were_replayed(machine, "main.c", "answer.c")
        finally:
            machine.xtrace("server", "stop")

    with nginx(tmp_path / "server") as server:
        assert job("first", "main", 42) == [False, False]
        assert job("second", "topic", 43) == [True, False]
        assert job("third", "main", 43) == [True, False]
        assert job("fourth", "topic", 43) == [True, True]


def test_an_executor(workspace):
    check_out(workspace)
    script = workspace.write("../executor.py", BLOCKS[EXECUTOR][0])
    assert workspace.run(sys.executable, script).stderr.startswith("running gcc: nothing is stored")
    compiled = (workspace.root / "main.o").read_bytes()
    workspace.sh("rm main.o")
    assert workspace.run(sys.executable, script).stderr == ""
    assert (workspace.root / "main.o").read_bytes() == compiled
    workspace.write("main.c", "#error broken\n")
    failed = workspace.run(sys.executable, script, check=False)
    assert (failed.returncode, "main.c changed" in failed.stderr, "#error broken" in failed.stderr) == (1, True, True)
