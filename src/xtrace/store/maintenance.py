"""Work on a whole local store. It touches only files whose place and name show that the store wrote them."""

from typing import NamedTuple

from xtrace.store.index import ItemKind
from xtrace.store.local import LocalStore
from xtrace.store.remote.health import forget_all


class Usage(NamedTuple):
    """The size of a local store, and how many items of each kind it holds."""

    size: int
    records: int
    candidates: int
    blobs: int
    uploads: int


def usage(store: LocalStore) -> Usage:
    counts = store.index.counts()
    return Usage(
        store.index.size(),
        *(counts[kind] for kind in (ItemKind.RECORD, ItemKind.CANDIDATE, ItemKind.BLOB, ItemKind.UPLOAD)),
    )


def collect_garbage(store: LocalStore, size_limit: int) -> int:
    """Remove what killed processes left, then what was used longest ago, and give the bytes freed."""
    store.index.size()  # Refuses a store of a newer format before it is harmed.
    store.files.remove_abandoned_drafts()
    store.index.reconcile()
    before = store.index.size()
    store.index.evict(size_limit)
    store.index.database.shrink()
    return max(0, before - store.index.size())


def clear(store: LocalStore) -> int:
    """Remove everything, and give the bytes freed."""
    store.index.size()  # Refuses a store of a newer format before it is harmed.
    # Files go first: on a full disk, the index cannot be written until they have.
    store.files.remove_abandoned_drafts(older_than=0)
    freed = 0
    for digest, size in store.files.scan():
        store.files.remove(digest)
        freed += size
    store.files.remove_empty_shards()
    forget_all(store.folder)
    store.index.database.check()
    return freed + collect_garbage(store, 0)


def verify(store: LocalStore) -> int:
    """Read everything, remove what is damaged, and count that."""
    faults = (not store.index.database.check()) + store.index.remove_damaged_values()
    faults += sum(not store.files.verify(digest) for digest, _ in store.files.scan())
    store.index.reconcile()
    return faults
