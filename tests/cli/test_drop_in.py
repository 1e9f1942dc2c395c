"""Ways to use xtrace without `--`, and what a newcomer is told."""

import pytest
from helpers.workspace import BIN

import xtrace


@pytest.fixture
def source(workspace):
    workspace.write("a.c", "int a;\n")
    (workspace.root / "links").mkdir()
    return workspace


def outcomes_of_two_compiles(workspace, compiler):
    script = f"rm -f a.o; {compiler} -c a.c; test -s a.o; xtrace explain"
    return [workspace.sh(script).stdout.partition(":")[0] for _ in range(2)]


def test_the_launcher_of_one_word(source):
    assert outcomes_of_two_compiles(source, "xtrace-cache gcc") == ["miss", "hit"]
    refused = source.run("xtrace-cache", "--verify", "gcc", check=False)
    assert (refused.returncode, refused.stderr.splitlines()[0]) == (125, "usage: xtrace-cache CMD...")


def test_a_link_with_a_compilers_name_passes_over_ccache(source):
    (source.root / "links/gcc").symlink_to(BIN / "xtrace")
    ccache = source.write("others/ccache", "#!/bin/sh\nexit 9\n", 0o755)
    (source.root / "others/gcc").symlink_to(ccache)
    assert outcomes_of_two_compiles(source, "PATH=$PWD/links:$PWD/others:$PATH gcc") == ["miss", "hit"]


def test_a_link_without_its_compiler(source):
    (source.root / "links/no-such-gcc-12").symlink_to(BIN / "xtrace")
    done = source.run("links/no-such-gcc-12", check=False)
    assert done.returncode == 127
    assert "PATH has no real no-such-gcc-12" in done.stderr


def test_a_link_of_another_name_is_xtrace(source):
    (source.root / "links/xt").symlink_to(BIN / "xtrace")
    assert source.run("links/xt", "--version").stdout == f"xtrace {xtrace.__version__}\n"


@pytest.mark.parametrize(("words", "hint"), [(["make && ./x"], "sh -c"), (["CC=/bin/gcc", "make"], "env NAME=VALUE")])
def test_shell_syntax_gets_a_hint(workspace, words, hint):
    done = workspace.xtrace("--", *words, check=False)
    assert done.returncode == 127
    assert hint in done.stderr
