"""The sample files of each release, and today's."""

import shutil
from pathlib import Path

import pytest
from formats.generate import generate

RELEASES = sorted(Path(__file__).with_name("samples").iterdir())


@pytest.fixture(scope="session")
def todays(tmp_path_factory):
    generate(folder := tmp_path_factory.mktemp("formats") / "today")
    return folder


@pytest.fixture(params=[*RELEASES, None], ids=lambda folder: folder.name if folder else "today")
def samples(request, todays, tmp_path):
    """A copy of what each release wrote, and of what is written now."""
    return shutil.copytree(request.param or todays, tmp_path / "samples")


@pytest.fixture
def current(todays, tmp_path):
    return shutil.copytree(todays, tmp_path / "samples")
