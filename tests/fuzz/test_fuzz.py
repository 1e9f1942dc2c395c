"""The fuzz targets over their seeds, and over all that once broke them."""

import pytest
from fuzz.seeds import findings, seeds
from fuzz.targets import TARGETS, attempt


@pytest.fixture(scope="module")
def every_seed(tmp_path_factory):
    return seeds(tmp_path_factory.mktemp("seeds"))


def test_each_target_accepts_its_seeds(every_seed):
    assert {name: {attempt(name, data) for data in every_seed[name]} for name in TARGETS} == {
        name: {True} for name in every_seed
    }


@pytest.mark.parametrize(
    "path", [path for name in TARGETS for path in findings(name)], ids=lambda path: f"{path.parent.name}/{path.name}"
)
def test_a_finding_is_refused(path):
    assert not attempt(path.parent.name, path.read_bytes())
