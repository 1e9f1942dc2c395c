"""Programs that would gain nothing from being steps are simply run."""

import pytest
from helpers.building import Builder
from helpers.workspace import need


@pytest.mark.parametrize(
    ("line", "steps"),
    [
        ("cat f | sort -r | awk '{ print }'", []),
        (": | sort f", ["sort f"]),
        (": | awk 'BEGIN { print 1 }'", ["awk BEGIN { print 1 }"]),
        ("cmake -E sleep 0; cmake -E copy f g; cmake -E sha256sum f", ["cmake -E sha256sum f"]),
        (": | awk 'BEGIN { n = 0 } END { print n }'", []),
        ("sh -c \"trap 'rm -f x; sort f' HUP; trap 'kill 0; sort f' INT\"", []),
        ("sh -c 'gcc -dumpmachine; sort f'", ["gcc -dumpmachine", "sort f"]),
        ("sh -c 'gcc -bad 2>/dev/null || sort f'", ["sh -c gcc -bad 2>/dev/null || sort f", "gcc -bad", "sort f"]),
        ("sh -c 'sort f; sort -r f'", ["sh -c sort f; sort -r f", "sort f", "sort -r f"]),
        ("go tool compile -V", ["go tool compile -V"]),
    ],
)
def test_which_programs_are_steps(workspace, line, steps):
    need("cmake", "go")
    workspace.write("f", "a\nb\n")
    assert Builder(workspace).same_as_plain(line).ran() == steps


def test_a_large_build_drops_the_steps_that_prove_quick(workspace):
    workspace.write("f", "a\nb\n")
    workspace.write("a.c", "int a;\n")
    workspace.write("wrapper", '#!/bin/sh\n"$@"\n').chmod(0o755)
    workspace.write("slow", "#!/bin/sh\nsleep 0.05\n").chmod(0o755)
    line = "for i in $(seq 140); do sort -o $i.out f; done; ./slow"
    line += "; for i in $(seq 9); do ./wrapper gcc -c a.c -o $i.o; done"
    builder = Builder(workspace)
    steps = builder.same_as_plain(line, clean="rm -f *.out *.o", parent_misses=False).record().steps
    programs = [step.program.rpartition("/")[2] for step in steps]
    assert 100 <= programs.count("sort") < 140 and programs.count("wrapper") < 9
    assert (programs.count("slow"), programs.count("gcc")) == (1, 9)
    # What a dropped step did counts for the command around it.
    assert builder.same_as_plain(line, clean="rm -f *.out *.o", parent_misses=False).outcome == "hit"
    workspace.write("f", "c\n")
    assert builder.same_as_plain(line, clean="rm -f *.out *.o", parent_misses=False).outcome == "miss"
