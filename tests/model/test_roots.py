"""Naming paths by their roots."""

import pytest

from xtrace import XtraceError
from xtrace.model.roots import Roots

ROOTS = Roots({"ROOT": "/w", "BUILD": "/w/build", "ALL": "/"})


@pytest.mark.parametrize(
    ("path", "rooted"),
    [
        ("/w", "${ROOT}"),
        ("/w/a", "${ROOT}/a"),
        ("/w/build/a", "${BUILD}/a"),
        ("/w/builder", "${ROOT}/builder"),
        ("/wx", "/wx"),
        ("/", "/"),
    ],
)
def test_a_path_belongs_to_the_deepest_root_that_holds_it(path, rooted):
    assert (ROOTS.rooted(path), ROOTS.absolute(rooted)) == (rooted, path)
    assert ROOTS.all_absolute([rooted, "/$x/${ROOT}/a", "${ALL}/a", rooted]) == [path, "/$x/${ROOT}/a", "/a", path]


def test_an_unknown_root_says_how_to_set_it():
    with pytest.raises(XtraceError, match="--root SDK=DIR"):
        ROOTS.absolute("${SDK}/a")
    with pytest.raises(XtraceError, match="--root SDK=DIR"):
        ROOTS.all_absolute(["${ROOT}/a", "${SDK}/a"])
