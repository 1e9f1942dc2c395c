"""A CMake and Ninja project, compiled by a Windows clang through a `cl` script."""

import json
import re
import shlex

import pytest
from helpers.wine import ZIG, cl_script
from helpers.workspace import PROJECT, need

CMAKE_LISTS = """
cmake_minimum_required(VERSION 3.25)
project(two C)
add_library(two OBJECT a.c b.c)
target_compile_options(two PRIVATE /Brepro -w)
"""
RECIPE = re.search(r"```toml\n(.*?)```", (PROJECT / "docs/wine.md").read_text(), re.DOTALL)[1]
# There are no Windows libraries here to link with.
CONFIGURE = "cmake -B out -G Ninja -DCMAKE_SYSTEM_NAME=Windows -DCMAKE_C_COMPILER=cl -DCMAKE_C_COMPILER_FORCED=ON"


@pytest.fixture
def project(wine, tmp_path):
    need("cmake", "ninja")
    wine.write("../bin/cl", cl_script(), 0o755)
    wine.env |= {"PATH": f"{tmp_path}/bin:{wine.env['PATH']}", "INCLUDE": f"z:{wine.root}/near;z:{wine.root}/far"}
    wine.write("xtrace.toml", RECIPE)
    wine.write("CMakeLists.txt", CMAKE_LISTS)
    for name in "ab":
        wine.write(f"{name}.c", f"#include <v.h>\nint {name}(void) {{ return V; }}\n")
    for number, folder in enumerate(("far", "elsewhere")):
        wine.write(f"{folder}/v.h", f"#define V {number}\n")
    (wine.root / "near").mkdir()
    wine.run(*shlex.split(CONFIGURE), "-DCMAKE_MSVC_DEBUG_INFORMATION_FORMAT=Embedded")
    return wine


def objects_of(project, *command):
    project.run("ninja", "-C", "out", "clean")
    project.run(*command, "ninja", "-C", "out", "-j2")
    return {path.name: path.read_bytes() for path in project.root.glob("out/CMakeFiles/two.dir/*.obj")}


def test_each_compile_hits_after_a_clean_and_no_change_is_missed(project):
    def build():
        objects = objects_of(project, "xtrace", "build", "--result", "../result", "--")
        return objects, json.loads((project.root / "../result").read_text())["steps"]

    earlier, _ = build()
    objects, steps = build()
    assert (objects, len(objects)) == (earlier, 2)
    assert steps["hit"] == 2  # Those of `wine`. The script around it is confirmed by this build.
    objects, steps = build()
    assert (objects, steps["hit"]) == (earlier, steps["total"])

    for change in (
        lambda: project.write("a.c", "#include <v.h>\nint a(void) { return V + 10; }\n"),
        lambda: project.write("near/V.H", "#define V 7\n"),
        lambda: project.env.update(INCLUDE=f"z:{project.root}/elsewhere"),
    ):
        change()
        objects, _ = build()
        assert objects == objects_of(project) != earlier
        earlier = objects


def test_the_recipe_serves_no_object_that_holds_the_time(wine):
    wine.write("xtrace.toml", RECIPE)
    wine.write("plain.c", "int a;\n")
    wine.write("dated.c", "char built[] = __DATE__ __TIME__;\n")

    def second_outcome(*arguments):
        for _ in range(2):
            result = wine.cached("wine", ZIG, "clang", "--driver-mode=cl", "/c", "/Foa.obj", *arguments)
            (wine.root / "a.obj").unlink()
        return result["outcome"]

    assert second_outcome("/Brepro", "plain.c") == "hit"
    assert second_outcome("/Brepro", "dated.c") != "hit"
    assert second_outcome("plain.c") != "hit"


def test_a_step_whose_output_goes_through_a_fifo_is_replayed(wine):
    """The wrappers of Microsoft's compiler filter its output in this way."""
    operate = shlex.join(wine.operate)
    script = f'f=../fifo.$$; mkfifo $f; sed s/x/y/g <$f & {operate} append "$f" write out &>/dev/null; wait; rm $f'
    wine.write("tool", f"#!/bin/bash\n{script}\n", 0o755)
    for word in ("first", "second"):
        done = wine.xtrace("build", "--result", "../result", "--", "sh", "-c", f"./tool; : {word}")
        assert done.stdout == "y" * 64
        (wine.root / "out").unlink()
    steps = json.loads((wine.root / "../result").read_text())["steps"]
    assert steps["hit"] == steps["total"] > 0
