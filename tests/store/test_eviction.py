"""The local store keeps to its size limit by dropping what was used longest ago."""

import random

import pytest
from helpers.stores import blob_of, files_under, get_result, key_of, put_result, read_blobs, sources_of

from xtrace.store import maintenance
from xtrace.store.protocol import StoreError

LIMIT = 1_000_000


def content(number, size=20_000):
    return random.Random(number).randbytes(size)


def fill(store, numbers):
    for number in numbers:
        put_result(store, number, content(number))


def test_the_limit_holds_after_every_put(machine, tmp_path):
    store = machine(name="store", size_limit=LIMIT)
    for number in range(120):
        fill(store, [number])
        assert maintenance.usage(store).size <= LIMIT
    store.close()
    assert 0.8 * LIMIT < sum(path.stat().st_size for path in files_under(tmp_path / "store")) < 1.05 * LIMIT
    assert get_result(store, 0) is None
    assert all(get_result(store, number) for number in range(85, 120))


def test_what_is_used_stays(machine):
    store = machine(size_limit=LIMIT)
    for number in range(150):
        fill(store, [number])
        if number % 20 == 0:
            assert get_result(store, 0) == [content(0)]
    assert get_result(store, 0) == [content(0)]
    assert get_result(store, 1) is None


def test_a_record_keeps_its_blobs(machine):
    store, choose = machine(size_limit=LIMIT), random.Random(0)
    for number in range(200):
        put_result(store, number, content(number), content(choose.randrange(number + 1)))
        store.get_records([key_of(choose.randrange(number + 1))])
    records = list(filter(None, store.get_records([key_of(number) for number in range(200)])))
    assert 10 < len(records) < 100
    assert all(read_blobs(store, record.blobs) for record in records)


def test_hits_soon_stop_writing(machine, tmp_path):
    store = machine(name="store")
    fill(store, range(40))

    def hit_all():
        assert all(get_result(store, number) for number in range(40))
        return [path.read_bytes() for path in sorted((tmp_path / "store").glob("index*db*")) if "shm" not in path.name]

    # Reading the files here would drop this process's locks on them, which matters only with other processes about.
    assert hit_all() == hit_all()


def test_a_result_beyond_the_limit_evicts_nothing(machine, tmp_path):
    store = machine(name="store", size_limit=LIMIT)
    fill(store, range(5))
    with pytest.raises(StoreError, match="too large for the store's size limit"):
        store.put_blobs(sources_of(content(1, 600_000), content(2, 600_000)))
    assert all(get_result(store, number) for number in range(5))
    assert files_under(tmp_path / "store/tmp") == []


def test_blobs_that_outlive_their_index_are_still_evicted(machine, tmp_path):
    store = machine(name="store", size_limit=LIMIT)
    fill(store, range(40))
    (tmp_path / "store/index.xtrace.db").unlink()
    fill(store, range(100, 160))
    assert read_blobs(store, [blob_of(content(0))]) is None
    assert sum(path.stat().st_size for path in files_under(tmp_path / "store/blobs")) < LIMIT


def test_gc_to_a_lower_limit_keeps_what_was_used_last(machine):
    store = machine()
    fill(store, range(40))
    assert get_result(store, 3)
    assert maintenance.collect_garbage(store, 100_000) > 700_000
    assert [number for number in range(40) if get_result(store, number)] == [3, 37, 38, 39]
