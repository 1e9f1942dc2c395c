"""A make inside a build hits by the order of its files' times, and stands for its events in the build around it."""

import os
import time

import pytest
from helpers.building import Builder

RULE = "out: in\n\t@cp in out; echo copied\n"
OLD = 1_600_000_000


def date(workspace, **seconds):
    for name, second in seconds.items():
        os.utime(workspace.root / name, ns=(int(second * 10**9),) * 2)


def build(workspace, line="make -s", clean=":"):
    """Returns the outcome of the first make, and what the build printed."""
    workspace.sh(clean)
    built = Builder(workspace).build("sh", "-c", f"N={time.time_ns()}; {line}")
    return next(step.outcome for step in built.record().steps if step.argv[0] == "make"), built.stdout


@pytest.fixture
def project(workspace):
    for name, text in {"Makefile": RULE, "in": "1\n", "out": "0\n"}.items():
        workspace.write(name, text)
    date(workspace, **{"Makefile": OLD, "in": OLD + 10, "out": OLD + 20})
    return workspace


def test_other_times_in_the_same_order_hit(project):
    assert build(project) == ("miss", "")
    date(project, **{"Makefile": OLD + 100, "in": OLD + 200, "out": OLD + 300})
    assert build(project) == ("hit", "")


@pytest.mark.parametrize(("second", "printed"), [(OLD + 21, "copied\n"), (OLD + 20, "")])
def test_another_order_or_a_tie_misses(project, second, printed):
    build(project)
    date(project, **{"in": second})
    assert build(project) == ("miss", printed)


def test_an_input_from_the_future_misses(project):
    project.write("Makefile", "last: out in\n\t@echo $?; touch last\nout:\n\t@touch out\n")
    date(project, Makefile=OLD)
    assert build(project, "make -s 2>/dev/null", clean="rm -f out last")[0] == "miss"
    date(project, **{"in": time.time() + 1000})
    assert build(project, "make -s 2>/dev/null", clean="rm -f out last")[0] != "hit"


@pytest.mark.parametrize(
    "makefile",
    [
        "all: in\n\t@date -r in +%s\n",
        "all: in\n\t@test in -nt out || echo older\n",
        "all: in\n\t@cp -p in copy\n",
        "all: dated\n\t@$(MAKE) -s -f rule.mk\ndated:\n\t@touch -d @1600000050 dated\n",
        f".LOW_RESOLUTION_TIME: out\n{RULE}",
        "lib.a(in): in\n\t@echo outdated\n",
    ],
)
def test_the_values_count_where_more_than_their_order_is_used(project, makefile):
    project.write("Makefile", makefile)
    project.write("rule.mk", "dated: in\n\t@echo outdated\n")
    project.sh("ar rcU lib.a in")
    times = {"Makefile": OLD, "rule.mk": OLD, "in": OLD + 10, "out": OLD + 20, "lib.a": OLD + 30}
    date(project, **times)
    for _ in range(2):
        build(project, clean="rm -f copy dated")
    date(project, **{name: second + 100 for name, second in times.items()})
    assert build(project, clean="rm -f copy dated")[0] not in ("hit", "covered")


def test_an_input_from_before_1970_misses(project):
    date(project, **{"in": 5})
    assert build(project, "make -s 2>/dev/null") == ("miss", "")
    date(project, **{"in": -5})
    assert build(project, "make -s 2>/dev/null")[1] == "copied\n"


@pytest.mark.parametrize("line", ["make -s --eval=RULE out", "MAKEFLAGS=--eval=RULE make -s out"])
def test_times_may_be_rounded_by_a_rule_that_is_in_no_file(project, line):
    for second, printed in ((OLD + 20.5, ""), (OLD + 21, "copied\n")):
        date(project, **{"in": second})
        assert build(project, line.replace("RULE", ".LOW_RESOLUTION_TIME:out"))[1] == printed


def test_the_values_count_if_a_step_dated_a_file_that_is_gone(project):
    project.write("give-date", f"#!/bin/sh\ntouch -d @{OLD + 50} dated\n").chmod(0o755)
    project.write("rule.mk", "dated: in\n\t@echo outdated\n")
    project.write("Makefile", "all:\n\t@./give-date\n\t@$(MAKE) -s -f rule.mk\n\t@rm dated\n")
    for second, printed in ((OLD + 10, ""), (OLD + 10, ""), (OLD + 90, "outdated\n")):
        date(project, **{"Makefile": OLD, "rule.mk": OLD, "in": second})
        assert build(project)[1] == printed


def test_a_time_that_another_program_shows_counts(project):
    project.write(
        "show.c",
        '#include <stdio.h>\n#include <sys/stat.h>\nint main(void) { struct stat s; FILE *f = fopen("in", "r");'
        ' fstat(fileno(f), &s); printf("%lx\\n", s.st_mtime); }\n',
    )
    project.write("Makefile", "all: in\n\t@./show\n")
    project.sh("gcc show.c -o show")
    for second in (OLD + 10, OLD + 15):
        date(project, **{"Makefile": OLD, "in": second})
        assert build(project)[1] == f"{second:x}\n"


def test_the_order_holds_through_an_enclosing_make(project):
    project.write("top.mk", "all:\n\t@$(MAKE) -s\n")
    date(project, **{"top.mk": OLD})
    build(project, "make -s -f top.mk")
    date(project, **{"in": OLD + 15})
    assert build(project, "make -s -f top.mk") == ("hit", "")
    date(project, **{"in": OLD + 25})
    assert build(project, "make -s -f top.mk") == ("miss", "copied\n")


def test_steps_are_listed_and_counted_through_each_level(project):
    project.write("top.mk", "all:\n\t@$(MAKE) -s -f middle.mk\n")
    project.write("middle.mk", "all:\n\t@$(MAKE) -s -f bottom.mk\n")
    project.write("bottom.mk", "all:\n\t@sort in\n\t@sort out\n")
    builder = Builder(project)
    for outcome in ("miss", "hit"):
        built = builder.build("make", "-s", "-f", "top.mk")
        assert (built.outcome, built.steps["total"]) == (outcome, 4)
        assert [(step.id, step.parent) for step in built.record().steps] == [(1, 0), (2, 1), (3, 2), (4, 2)]


def test_a_folder_that_a_running_make_made_may_be_used_beside_it(workspace):
    workspace.write("f", "b\na\n")
    workspace.write("inner.mk", "all:\n\t@mkdir -p o; sort -o o/a f; sort -o o/b f\n\t@sleep 1\n")
    workspace.write("Makefile", "all: a b\na:\n\t@$(MAKE) -s -f inner.mk\nb:\n\t@sleep .5; mkdir -p o; cp f o/c\n")
    builder = Builder(workspace)
    assert builder.build("make", "-j2", "-s").outcome == "miss"
    workspace.sh("rm -r o")
    assert builder.build("make", "-j2", "-s").outcome == "hit"
    assert sorted(os.listdir(workspace.root / "o")) == ["a", "b", "c"]


def test_a_name_that_a_step_took_in_a_temporary_folder_is_no_lock_of_the_build(workspace):
    workspace.write("take", '#!/bin/sh\nmkdir "$1" && rmdir "$1"\n').chmod(0o755)
    for outcome in ("miss", "hit"):
        assert Builder(workspace).build("sh", "-c", "mkdir t; ./take t/name; rmdir t").outcome == outcome


@pytest.mark.parametrize(
    "script", ["mkdir r; ln -s r l; mkdir l/o", "mkdir r; ln -s r l; mkdir l/o; rm l", "mkdir t r t/../r/o; rmdir t"]
)
def test_a_step_may_make_a_folder_by_a_way_that_it_made_too(workspace, script):
    workspace.write("make-folder", f"#!/bin/sh\n{script}\n").chmod(0o755)
    for outcome in ("miss", "hit"):
        workspace.sh("rm -rf r l")
        assert Builder(workspace).build("sh", "-c", "./make-folder; echo done").outcome == outcome
        assert (workspace.root / "r/o").is_dir()


def test_a_step_may_have_a_temporary_file_in_a_folder_that_make_lists(workspace):
    workspace.write("use-temporary", "#!/bin/sh\necho >t; rm t\n").chmod(0o755)
    workspace.write("Makefile", "all:\n\t@./use-temporary\n")
    for outcome in ("miss", "hit"):
        assert Builder(workspace).build("make", "-s").outcome == outcome
