"""What `show`, `explain` and `export` say of a build."""

import json
import shutil
from collections import defaultdict
from itertools import pairwise

import pytest
from helpers.workspace import need

from xtrace.build.analysis.flow import Flow
from xtrace.build.record import Step
from xtrace.cli.render.explain_steps import REPLAYED
from xtrace.cli.run_analysis import timeline_of_steps
from xtrace.model.timeline import Span

MAKEFILE = """\
app: main.o lib.a
\tgcc -o app main.o lib.a
lib.a: a.o b.o
\tar rcD lib.a a.o b.o
main.o: gen.h
gen.h:
\tsort gen.in >gen.tmp && mv gen.tmp gen.h
%.o: %.c
\tgcc $(FLAGS) -c $<
"""
CLEAN = "rm -f app *.o lib.a gen.h"
HOSTILE = "x \x1b[2J\n<b>\udce9.c"


@pytest.fixture
def project(workspace):
    need("gcc", "make")
    workspace.write("Makefile", MAKEFILE)
    workspace.write("gen.in", "#define N 0\n")
    workspace.write("main.c", '#include "gen.h"\nint a(void);\nint main(void) { return a() + N; }\n')
    workspace.write("a.c", "int a(void) { return 0; }\n")
    workspace.write("b.c", "int b;\n")
    rebuild(workspace)
    return workspace


def rebuild(workspace, change=":", *arguments, **options):
    workspace.sh(f"{CLEAN}; {change}", **options)
    workspace.xtrace("build", "--", "make", "-s", *arguments, **options)


def parsed(workspace, *arguments, **options):
    return json.loads(workspace.xtrace(*arguments, **options).stdout)


def name(step):
    return f"{step['argv'][0]} {step['argv'][-1]}"


def explained(workspace):
    steps = {step["id"]: step for step in parsed(workspace, "explain", "--json")["steps"]}
    return {name(s): (s["differences"], [name(steps[cause]) for cause in s["caused_by"]]) for s in steps.values()}


def test_show_gives_outcomes_and_who_wrote_what_another_read(project):
    rebuild(project, "echo 'int more;' >>a.c")
    build = parsed(project, "show", "--json")["build"]
    names = {step["id"]: name(step) for step in build["steps"]}
    assert [name(step) for step in build["steps"] if step["outcome"] == "miss"] == ["gcc a.c", "ar b.o", "gcc lib.a"]
    assert {(names[edge["writer"]], edge["path"][8:], names[edge["reader"]]) for edge in build["edges"]} == {
        ("sort gen.in", "gen.h", "gcc main.c"),
        ("gcc a.c", "a.o", "ar b.o"),
        ("gcc b.c", "b.o", "ar b.o"),
        ("gcc main.c", "main.o", "gcc lib.a"),
        ("ar b.o", "lib.a", "gcc lib.a"),
    }
    summary = project.xtrace("show").stdout
    assert "steps    3 hit, 3 missed" in summary
    assert "gcc -c a.c  [${ROOT}/a.c changed]" in summary
    assert "read ${ROOT}/b.o from step 4" in project.xtrace("show", "--steps").stdout
    detail = project.xtrace("show", "--step", "5").stdout
    assert all(text in detail for text in ("step 5: ar rcD", "3  gcc a.o: ${ROOT}/a.o", "6  gcc app: ${ROOT}/lib.a"))
    assert {"path": "${ROOT}/a.o", "kind": "read"} in parsed(project, "show", "--step", "5", "--json")["entries"]


def test_explain_follows_a_miss_to_those_that_it_caused(project):
    rebuild(project, "echo '#define N 1' >gen.in; echo '/* */' >>b.c")
    assert explained(project) == {
        "sort gen.in": (["${ROOT}/gen.in changed"], []),
        "gcc main.c": (["${ROOT}/gen.h changed"], ["sort gen.in"]),
        "gcc b.c": (["${ROOT}/b.c changed"], []),
        "gcc lib.a": (["${ROOT}/main.o changed"], ["gcc main.c"]),
    }
    assert "gen.in changed\n  step 1: sort gen.in\n    so step 2: gcc -c main.c\n" in project.xtrace("explain").stdout
    assert project.xtrace("explain", "--step", "6").stdout.endswith("sort gen.in\n    ${ROOT}/gen.in changed\n")
    assert project.xtrace("explain", "--step", "3").stdout == f"hit: gcc -c a.c\n  {REPLAYED}\n"


def test_explain_compares_a_changed_command_with_the_step_that_made_the_same_file(project):
    rebuild(project)
    rebuild(project, "sed -i 's/$(FLAGS)/-DX/' Makefile")
    assert explained(project) == {f"gcc {stem}.c": (["argument 1 is new: '-DX'"], []) for stem in ("main", "a", "b")}
    assert project.xtrace("explain").stdout.count("argument 1 is new") == 1
    rebuild(project, env={"LC_CTYPE": "C"})
    assert explained(project)["ar b.o"] == (["the variable LC_CTYPE is now set"], [])


def test_explain_says_why_a_step_was_not_stored(project):
    project.write("a.c", "#error out of memory\n")
    project.sh(CLEAN)
    project.xtrace("build", "--", "make", "-s", check=False)
    (failed,) = parsed(project, "explain", "--json")["steps"]
    assert f"not stored: {failed['reason']}\n${{ROOT}}/a.c changed\n  step 3" in project.xtrace("explain").stdout


def test_a_primed_build_says_how_priming_fared(project):
    project.sh(f"{CLEAN}; echo 'int more;' >>b.c")
    project.xtrace("build", "--prime", "--", "make", "-s")
    expected = "{generated} generated, {resolved} resolved, {used} used, {wasted} wasted".format(
        **parsed(project, "show", "--json")["priming"]
    )
    assert expected in project.xtrace("show").stdout
    assert expected in project.xtrace("export", "--format", "html").stdout


def test_a_primed_step_is_marked():
    """Whether a real one is primed in time depends on the machine's load."""
    steps = [Step(number, 0, ["cc"], "cc", "/", "hit", 0, 1, 1, is_primed=number == 2) for number in (1, 2)]
    timeline = timeline_of_steps(Span(0, None, "make", ["make"], "/", 0, 1, "miss"), Flow(steps, None), {})
    assert [span.reasons for span in timeline.spans[1:]] == [[], ["primed: it was run ahead of the build"]]


def test_compile_commands_has_the_steps_that_hit_or_were_covered(project, tmp_path):
    def database(**options):
        return project.xtrace("export", "--format", "compile-commands", **options).stdout

    cold = database()
    assert [entry["arguments"] for entry in json.loads(cold)] == [["gcc", "-c", f"{s}.c"] for s in ("a", "b", "main")]
    rebuild(project, "echo '/* */' >>a.c")
    assert database() == cold
    shutil.rmtree(f"{project.env['XTRACE_DIR']}/history")
    for outcome in ("hit", "miss"):
        project.sh(CLEAN)
        project.xtrace("build", "--", "sh", "-c", "make -s; :")
        project.sh(CLEAN)
        project.xtrace("build", "--", "sh", "-c", "make -s; :" + " :" * (outcome == "miss"))
        shown = parsed(project, "show", "--json")
        assert (shown["outcome"], shown["build"]["steps"][-1]["outcome"], database()) == (outcome, "covered", cold)
    project.sh(CLEAN)
    elsewhere = shutil.copytree(project.root, tmp_path / "elsewhere")
    rebuild(project, cwd=elsewhere)
    assert database(cwd=elsewhere) == cold.replace(str(project.root), str(elsewhere))


def test_the_other_formats_are_the_same_whichever_steps_hit(project):
    def exports():
        formats = ("json", "make", "ninja", "depfile", "msvc", "files", "buildxl")
        return {name: project.xtrace("export", "--format", name).stdout for name in formats}

    cold = exports()
    assert cold["files"].split() == ["Makefile", "a.c", "b.c", "gen.in", "main.c"]
    rebuild(project, "echo '/* */' >>a.c")
    assert exports() == cold
    assert project.xtrace("export", "--format", "reapi", "-o", "../action").stderr == ""


@pytest.mark.parametrize("how", ["build", "run"])
def test_the_critical_path_is_the_longest_chain_and_not_the_longest_step(workspace, how):
    need("make")
    workspace.write("slow", "#!/bin/sh\nsleep $1; cat $2 >$3\n", 0o755)
    rules = (
        "all: two long",
        "one:\n\t./slow 0.4 slow one",
        "two: one\n\t./slow 0.4 one two",
        "long:\n\t./slow 0.5 slow long",
    )
    workspace.write("Makefile", "\n".join(rules))
    workspace.xtrace(how, "--", "make", "-j2")
    events = parsed(workspace, "export", "--format", "chrome-trace")["traceEvents"]
    slices = [event for event in events if event["ph"] == "X"]
    assert [event["name"].split()[-1] for event in slices if event["args"]["critical"]] == ["one", "two"]
    assert min(event["dur"] for event in slices) >= 400_000
    lanes = defaultdict(list)
    for event in slices:
        lanes[event["tid"]].append(event)
    assert len(lanes) == 3
    assert all(a["ts"] + a["dur"] <= b["ts"] for lane in lanes.values() for a, b in pairwise(lane))


def test_names_cannot_act_on_the_terminal(workspace):
    need("gcc")
    for number in range(2):
        workspace.write(HOSTILE, f"int main(void) {{ return {number}; }}\n")
        workspace.sh("rm -f *.o a.out")
        workspace.xtrace("build", "--", "sh", "-c", 'gcc -c "$0" -o "$0.o"; gcc "$0.o"', HOSTILE)
    assert explained(workspace)[f"gcc {HOSTILE}.o"][1] == [f"gcc {HOSTILE}.o"]
    views = [(command, *more) for command in ("show", "explain") for more in ((), ("--steps",), ("--step", "2"))]
    for arguments in (*views, ("export", "--format", "chrome-trace")):
        text = workspace.xtrace(*arguments).stdout
        assert ("<b>" in text, "\n<b>" in text, text.replace("\n", "").isprintable()) == (True, False, True)


@pytest.mark.parametrize("command", ["show", "explain"])
def test_asking_for_steps_that_are_not_there(project, command):
    def refusal(*arguments):
        done = project.xtrace(command, *arguments, check=False)
        assert (done.returncode, done.stdout) == (125, "")
        return done.stderr

    assert "this build has steps 1 to 6" in refusal("--step", "0")
    assert "do not go together" in refusal("--step", "1", "--steps")
    project.xtrace("cache", "gc", env={"XTRACE_CACHE_SIZE": "1"})
    project.xtrace("server", "stop")
    assert "no longer in the store" in refusal("--steps")
    assert "make -s" in project.xtrace(command).stdout
    project.xtrace("--", "true")
    assert "this run has no steps" in refusal("--steps")
