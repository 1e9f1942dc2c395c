"""`xtrace affected`."""

import json
import re
import time

import pytest
from helpers.workspace import need

MAKEFILE = """
out: prog ; cp prog out
prog: a.o b.o ; gcc a.o b.o -o prog
gen.h: gen.in ; cat gen.in | sed s/x/1/ >gen.h
a.o: gen.h
%.o: %.c ; gcc -MMD -Inear -Ifar -c $< -o $@
clean: ; rm -f *.o *.d gen.h prog out
-include *.d
"""
FROM_A, FROM_B = {"a.o", "a.d", "prog", "out"}, {"b.o", "b.d", "prog", "out"}


def steps(workspace, *arguments, **options):
    done = workspace.xtrace("affected", "--json", *arguments, **options)
    assert not done.stderr
    return json.loads(done.stdout)["steps"]


def reached(workspace, *arguments, **options):
    found = steps(workspace, *arguments, **options)
    return {path.removeprefix("${ROOT}/") for step in found for path in step["outputs"]}


def edit(workspace, script):
    time.sleep(0.02)  # File times are coarser than those of a run.
    workspace.sh(script)


@pytest.fixture
def project(workspace):
    need("gcc", "make")
    workspace.write("Makefile", MAKEFILE)
    workspace.write("gen.in", "#define A x\n")
    workspace.write("a.c", '#include "gen.h"\nint main(void) { return A; }\n')
    workspace.write("b.c", "#include <b.h>\nint b = B;\n")
    workspace.write("far/b.h", "#define B 1\n")
    workspace.sh("mkdir near; touch notes")
    return workspace


@pytest.mark.parametrize("how", ["xtrace build -- make", "xtrace -- make"])
def test_a_change_to_paths(project, how):
    project.sh(how)
    assert reached(project, "gen.in") == FROM_A | {"gen.h"}
    assert reached(project, "b.h", cwd=project.root / "far") == FROM_B
    assert reached(project, "near/b.h") == reached(project, "${ROOT}/far/b.h") == FROM_B
    assert reached(project, "far") == FROM_A | FROM_B
    assert reached(project, "Makefile") == FROM_A | FROM_B | {"gen.h"}
    assert steps(project, "notes") == []
    assert (
        project.xtrace("affected", "a.o").stdout == "gcc a.o b.o -o prog\n  ${ROOT}/prog\ncp prog out\n  ${ROOT}/out\n"
    )


def test_what_is_out_of_date_across_incremental_builds(project):
    project.sh("xtrace build -- make")
    assert steps(project) == []
    edit(project, "touch a.c")
    assert steps(project) == []
    edit(project, "echo '#define B 2' >far/b.h")
    assert reached(project) == FROM_B
    project.sh("xtrace build -- make; xtrace build -- make")
    assert steps(project) == []
    assert reached(project, "gen.in") == FROM_A | {"gen.h"}
    edit(project, "cp far/b.h near")
    assert reached(project) == FROM_B
    edit(project, "rm near/b.h prog")
    assert reached(project) == {"prog", "out"}


def test_steps_inside_a_hit(project):
    project.sh("xtrace build -- sh -c 'make; : 1'; make clean; xtrace build -- sh -c 'make; : 2'")
    last = json.loads(project.xtrace("show", "--json").stdout)
    assert last["steps"]["hit"] == last["steps"]["total"]
    assert steps(project) == []
    found = reached(project, "--run", last["run"], "gen.in")
    assert found >= FROM_A | {"gen.h"}
    assert reached(project, "a.c") >= FROM_A
    assert "b.o" not in reached(project, "a.c")


def test_a_whole_hit(project):
    project.sh("xtrace build -- make; make clean; xtrace build -- make")
    assert json.loads(project.xtrace("show", "--json").stdout)["outcome"] == "hit"
    assert steps(project) == []
    assert reached(project, "far/b.h") == FROM_B


def test_a_file_that_several_steps_read(workspace):
    need("awk")
    workspace.write("shared", "1\n")
    script = "; ".join(f"awk '{{print >\"{name}\"}}' shared" for name in "xy")
    for turn in "12":
        workspace.xtrace("build", "--", "sh", "-c", f"{script}; : {turn}")
        assert reached(workspace, "shared") == {"x", "y"}
        workspace.sh("rm x y")


def test_nothing_passes_through_dev_null(workspace):
    need("make")
    workspace.write("Makefile", "all: x y\nx: ; cat a >x 2>/dev/null\ny: ; cat /dev/null >y\n")
    workspace.sh("touch a; xtrace -- make")
    assert reached(workspace, "a") == {"x"}


def test_a_script_around_steps(workspace):
    need("awk")
    workspace.sh("echo 1 >a; echo 2 >b")
    step = "awk '{print >\"%s\"}' %s"
    workspace.xtrace("build", "--", "sh", "-c", f"awk 1 a >mid; {step % ('x', 'mid')}; {step % ('y', 'b')}")
    assert reached(workspace, "a") == {"mid", "x"}
    assert "x" not in reached(workspace, "b")


def test_single_runs(workspace):
    workspace.sh("""
        mkdir d; echo 1 >a; echo 2 >other; touch d/old; ln -s a link
        xtrace -- cp link b; xtrace -- cp b c; xtrace --cache -- sh -c 'ls d >list'
        xtrace -- cp missing c || :
    """)
    assert steps(workspace) == []
    assert reached(workspace, "a") == reached(workspace, "link") == {"b", "c"}
    assert reached(workspace, "d/new") == reached(workspace, "d/sub/new") == {"list"}
    assert reached(workspace, "d/old") == set()
    edit(workspace, "rm d/old")
    assert reached(workspace) == reached(workspace, "d/old") == {"list"}
    edit(workspace, "xtrace -- cp other b")
    assert (reached(workspace, "a"), reached(workspace, "other")) == (set(), {"b", "c"})
    assert reached(workspace) == {"list", "c"}


def test_runs_that_form_a_cycle(workspace):
    workspace.sh("touch a b x y; xtrace -- sh -c 'cat x b >a'; xtrace -- sh -c 'cat a y >b'")
    assert steps(workspace, "unrelated") == []
    assert reached(workspace, "x") == reached(workspace, "y") == {"a", "b"}


def test_odd_names_stay_text(workspace):
    workspace.write("in", "")
    workspace.xtrace("--", "cp", "in", "\x1b[2J\n\udcff")
    assert workspace.xtrace("affected", "in").stdout.splitlines()[1:] == ["  ${ROOT}/\\x1b[2J\\n\\xff"]


def test_without_a_recorded_run(workspace):
    done = workspace.xtrace("affected", "a", check=False)
    assert (done.returncode, "no run is recorded" in done.stderr) == (125, True)


def test_a_run_with_roots_of_its_own(workspace):
    workspace.sh("mkdir d; touch d/a; xtrace --root DATA=d -- cp d/a b")
    assert reached(workspace, "d/a") == {"b"}


def test_steps_that_a_hit_covered_keep_their_order(project):
    project.write("Makefile", "b.a: ; sh recipe\n")
    project.write("recipe", "gcc -Ifar -c b.c && ar rc b.a b.o && ranlib b.a\n")
    project.sh("xtrace build -- make; rm b.o b.a; touch new; xtrace build -- make")
    assert "steps: 1 hit, 3 inside a hit" in project.xtrace("explain").stdout
    assert [step["argv"][0] for step in steps(project, "b.c")] == ["gcc", "ar", "ranlib"]


def test_the_steps_of_a_build_that_hit_whole_keep_their_order(project):
    project.write("script", "sh inner && strip -g b.o\n")
    project.write("inner", "gcc -Ifar -c b.c\n")
    project.sh("xtrace build -- sh script; rm b.o; xtrace build -- sh script")
    assert re.match(r"3 of 3 steps hit.*\nhit as a whole: ", project.xtrace("explain").stdout)
    assert [step["argv"][0] for step in steps(project, "b.c")] == ["gcc", "strip"]


def test_a_build_whose_steps_were_evicted_still_counts(project):
    project.sh("xtrace build -- make; xtrace cache clear")
    done = project.xtrace("affected", "b.c")
    assert "may be incomplete" in done.stderr
    assert all(f"${{ROOT}}/{name}\n" in done.stdout for name in FROM_B)
