"""Build records name each other, and those of a remote may say anything."""

import struct
from contextlib import closing

import pytest

from xtrace.build import archive
from xtrace.build.record import VERSION, BuildRecord, Step
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record


@pytest.fixture
def store(tmp_path):
    with closing(LocalStore(str(tmp_path))) as opened:
        yield opened


def strong(number):
    return f"{number:064x}"


def with_a_hit_of(number):
    return BuildRecord([Step(1, 0, ["make"], "/make", "/", "hit", 0, 0, 0, strong=strong(number))], {})


def test_an_absurd_number_of_inner_steps_is_not_believed(store):
    store.put_records({archive.inner_key(strong(1)): Record(struct.pack("<IQQ", VERSION, 2**64 - 1, 0), ())})
    archive.save_inner(store, strong(2), with_a_hit_of(1))
    assert archive.inner_totals(store, strong(2)) == (1, 0)


def test_a_chain_of_records_is_read_only_as_deep_as_it_is_listed(store, monkeypatch):
    for number in range(120):
        archive.save(store, archive.inner_key(strong(number)), with_a_hit_of(number + 1))
    asked, get_records = [], store.get_records
    monkeypatch.setattr(store, "get_records", lambda keys: asked.extend(keys) or get_records(keys))
    assert len(archive.with_covered_steps(store, with_a_hit_of(0)).steps) == 101
    assert len(asked) == 100
