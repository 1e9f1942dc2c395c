"""Weak fingerprint augmentation."""

import pytest

import xtrace
from xtrace.lookup.augment import common_entries
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.policy import Policy
from xtrace.model.pathset import Entry, Kind

FOLLOW = "read -r name <which; read -r text <$name; echo $text"


def choose(project, number):
    project.write("which", f"files/{number}\n")
    project.write(f"files/{number}", f"text {number}\n")


def store_variants(project, action, count, cache=None):
    for number in range(count):
        choose(project, number)
        assert project.execute(action, cache).report.outcome == "miss"


def test_200_pathsets_all_hit_after_examining_few(project):
    action = project.sh(FOLLOW)
    store_variants(project, action, 200)
    examined = []
    for number in range(200):
        choose(project, number)
        hit = project.execute(action)
        assert (hit.report.outcome, hit.stdout) == ("hit", f"text {number}\n".encode())
        examined.append(hit.candidates)
    assert max(examined) == 6
    choose(project, 200)
    assert project.cache.lookup(action).candidates == 6


@pytest.mark.parametrize("threshold", [2, 5, 9])
def test_augmentation_begins_at_the_threshold(project, threshold):
    cache, action = project.open(policy=Policy(pathset_threshold=threshold, commonality=1)), project.sh(FOLLOW)
    examined = []
    for number in range(threshold + 3):
        choose(project, number)
        examined.append(project.execute(action, cache).report.candidates)
    assert examined == [*range(threshold + 1), threshold + 1, threshold + 1]


def test_a_second_file_that_tells_pathsets_apart_augments_again(project):
    action = project.sh("read -r list <first; read -r name <$list; read -r text <$name; echo $text")
    for number in range(5):
        project.write("first", f"list{number}\n")
        project.write(f"list{number}", "first\n")
        project.execute(action)
    project.write("first", "which\n")
    store_variants(project, action, 30)
    for number in range(30):
        choose(project, number)
        assert project.cache.lookup(action).candidates <= 12
        assert project.cache.lookup(action)


def test_lookups_stay_bounded_when_common_entries_tell_nothing_apart(project):
    action = project.sh(FOLLOW, ignore=["which"])
    for number in range(60):
        choose(project, number)
        assert project.execute(action).report.outcome == "miss"
        (project.root / f"files/{number}").unlink()
    assert project.cache.lookup(action).candidates <= 16
    choose(project, 59)
    assert project.cache.lookup(action)


def test_augmentation_works_through_a_remote(project, tmp_path):
    action, remotes = project.sh(FOLLOW), [f"file://{tmp_path}/shared"]
    (tmp_path / "shared").mkdir()
    with xtrace.Cache(tmp_path / "writer", remotes=remotes) as writer:
        store_variants(project, action, 15, writer)
    for number in (0, 4, 5, 14):
        choose(project, number)
        hit = project.execute(action, project.open(tmp_path / f"reader{number}", remotes=remotes))
        assert (hit.report.outcome, hit.stdout) == ("hit", f"text {number}\n".encode())
        assert hit.candidates <= 7


@pytest.mark.parametrize(("threshold", "commonality", "least"), [(5, 0.4, 2), (5, 0.5, 3), (5, 1, 5), (25, 0.28, 7)])
def test_common_entries_are_those_in_enough_pathsets(threshold, commonality, least):
    def entries(counts):
        return [Entry(f"/in-{count:02}", Kind.READ) for count in counts]

    pathsets = [Candidate.of(entries(range(first, threshold + 1))) for first in range(1, threshold + 1)]
    marker = common_entries(pathsets, Policy(pathset_threshold=threshold, commonality=commonality))
    assert marker.is_marker
    assert list(marker.entries) == entries(range(least, threshold + 1))


@pytest.mark.parametrize("options", [{"commonality": 0}, {"commonality": 1.1}, {"pathset_threshold": 0}, {"mode": "x"}])
def test_a_policy_out_of_range_is_refused(options):
    with pytest.raises(xtrace.XtraceError, match="must be"):
        Policy(**options)
