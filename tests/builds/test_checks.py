"""Configure checks: compiles that fail, or that run under names drawn at random."""

import pytest
from helpers.building import Builder
from helpers.workspace import need


@pytest.fixture
def builder(workspace):
    need("gcc", "clang")
    return Builder(workspace)


@pytest.mark.parametrize(
    ("source", "check"),
    [
        ("#include <absent.h>", "gcc -I. -c t.c"),
        ("int a = ;", "clang -c t.c"),
        ("", "gcc -fabsent -c t.c"),
        ("int main(void) {}", "gcc t.c -L. -labsent -o t"),
    ],
)
def test_a_check_that_fails_hits_until_it_would_pass(builder, source, check):
    builder.workspace.write("t.c", f"{source}\n")
    line, clean = f"{check}; echo $?", "rm -f t t.o"
    builder.same_as_plain(line, clean)
    again = builder.same_as_plain(line, clean)
    assert (again.stdout, again.steps["hit"]) == ("1\n", 1)
    builder.same_as_plain(line, "echo old | tee t >t.o")
    builder.same_as_plain(line, f"{clean}; : >absent.h; ar rc libabsent.a")


@pytest.mark.parametrize(
    "check",
    [
        "gcc -S t.c -o /dev/full",
        "gcc -S t.c bad.c -wrapper sh,-c,'kill -9 $$'",
        "gcc -S t.c bad.c >/dev/null 2>&1",
        "(trap '' XFSZ; ulimit -f 1; exec gcc -S t.c bad.c)",
        "ar t absent.a",
    ],
)
def test_no_other_failure_is_stored(builder, check):
    builder.workspace.sh("seq -f 'int a%g = 1;' 200 >t.c; echo 'int a = ;' >bad.c")
    built = builder.build("sh", "-c", f"{check}; echo $?")
    assert built.stdout != "0\n"
    assert {step.outcome for step in built.record().steps} == {"uncacheable"}


def test_a_probe_of_the_null_device_hits_under_make_unless_it_reads_stdin(builder):
    for source, hits in (("/dev/null", 1), ("-include /dev/null -", 0)):
        line = f"MAKEFLAGS=-j2 gcc -c -x c {source} -o t.o"
        builder.same_as_plain(line, "rm -f t.o")
        assert builder.same_as_plain(line, "rm -f t.o").steps["hit"] == hits


@pytest.mark.parametrize(
    ("source", "check", "hits"),
    [
        ("int main(void) {}", "gcc $PWD/$d/t.c -o $d/t", 1),
        ("int f(void) { int unused; }", "cd $d; gcc -fdiagnostics-color -Wall -MD -c $PWD/t.c", 1),
        ("int a = ;", "clang -c $d/t.c -o $d/t.o", 1),
        ("char name[] = __FILE__;", "gcc -c $d/t.c -o $d/t.o", 0),
        ("int letter = __FILE__[3];", "clang -ffile-prefix-map=$PWD=. -c $PWD/$d/t.c -o $d/t.o", 0),
        ("int letter = __FILE__[3];", "clang -c $d/t.c -o $d/t.o", 0),
        ("int letter = __FILE__[3];", "clang -fdebug-compilation-dir=. -c $d/t.c -o $d/t.o", 0),
        ("", "gcc -g -ffile-prefix-map=$PWD=. -c -x c /dev/null -o $d/t.o", 1),
        ("", "gcc -g -gsplit-dwarf -ffile-prefix-map=$PWD=. -c -x c /dev/null -o $d/t.o", 0),
        ("", "gcc -g -gz -gsplit-dwarf -ffile-prefix-map=$PWD=. -c -x c /dev/null -o $d/t.o", 0),
        ("int a;", "cd $d; gcc -g -gz -c t.c", 0),
        ("#warning tmpaaaaaaaa/t.c", "gcc -c $d/t.c -o $d/t.o", 0),
    ],
)
def test_a_check_hits_in_a_folder_of_another_name_unless_the_name_matters(builder, source, check, hits):
    for name in ("tmpaaaaaaaa", "tmpbbbbbbbb"):
        clean = f"rm -rf tmp*; mkdir {name}; echo '{source}' >{name}/t.c"
        built = builder.same_as_plain(f"d={name}; {check}; echo $?", clean)
    assert built.steps["hit"] == hits


def test_a_script_depends_on_what_its_check_read_under_the_real_name(builder):
    line = "gcc -c tmpaaaaaaaa/t.c -o t.o; echo $?"
    for source in ("int a;", "int b;", "int a;", "int c;"):
        clean = f"rm -f t.o; mkdir -p tmpaaaaaaaa; echo '{source}' >tmpaaaaaaaa/t.c"
        builder.same_as_plain(line, clean, parent_misses=False)
