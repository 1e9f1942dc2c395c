"""The table of all that a local store holds, kept under a size limit by dropping what was used longest ago.

Time is a clock that counts the bytes written. A read renews an item only once the clock has moved by a sixteenth of
the store since, so a build that only hits writes next to nothing. An item's blobs are always renewed with it and go
after it, which is how they last as long as it does without a table of references.
"""

import os
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from sqlite3 import Connection, DatabaseError
from typing import NamedTuple

from blake3 import blake3

from xtrace.model.digest import Blob, Digest
from xtrace.store.blobs import BlobFiles
from xtrace.store.database import Database
from xtrace.store.encoding import VALUE_SIZE_LIMIT, compress, decompress, starts_with
from xtrace.store.protocol import StoreError

FILE_NAME = "index.xtrace.db"
VERSION = 1

_ROW_SIZE = 200
_BATCH = 256
_MOST_HEADROOM = 2 << 20
_SCHEMA = (
    """CREATE TABLE items (id INTEGER PRIMARY KEY, key BLOB NOT NULL, kind INTEGER NOT NULL, used INTEGER NOT NULL,
                           size INTEGER NOT NULL, checksum BLOB NOT NULL, value BLOB NOT NULL)""",
    "CREATE INDEX by_key ON items (key, kind)",
    "CREATE INDEX by_use ON items (used, kind)",
    "CREATE TABLE totals (size INTEGER NOT NULL, clock INTEGER NOT NULL)",
    "INSERT INTO totals VALUES (0, 1)",
    "CREATE TRIGGER added AFTER INSERT ON items BEGIN UPDATE totals SET size = size + new.size; END",
    "CREATE TRIGGER removed AFTER DELETE ON items BEGIN UPDATE totals SET size = size - old.size; END",
)


class ItemKind(IntEnum):
    """The kinds of item in the index. Among items that were used together, this is the order of eviction."""

    UPLOAD = 1
    RECORD = 2
    CANDIDATE = 3
    BLOB = 4


CANDIDATES_PER_KEY = 128
_KEPT_PER_KEY = {ItemKind.RECORD: 1, ItemKind.CANDIDATE: CANDIDATES_PER_KEY}


class IndexItem(NamedTuple):
    """An item that is to be put in the index."""

    kind: ItemKind
    key: Digest
    value: bytes
    blobs: Sequence[Blob] = ()


class IndexRow(NamedTuple):
    """An item as it is read from the index."""

    id: int
    checksum: bytes
    value: bytes
    due: bool
    """It is time to renew it."""


class Index:
    """The SQLite index of a local store."""

    def __init__(self, folder: str, files: BlobFiles, size_limit: int) -> None:
        self.database = Database(os.path.join(folder, FILE_NAME), VERSION, self._create)
        self._files = files
        self.size_limit = size_limit
        # Eviction frees a little more than it must, so that most writes need none and none needs much.
        self.capacity = size_limit - min(size_limit // 10, _MOST_HEADROOM)

    def rows(self, kind: ItemKind, key: Digest, most: int, *, oldest_first: bool = False) -> list[IndexRow]:
        """The intact values under a key. Damaged ones are removed."""
        raw_key = bytes.fromhex(key)
        query = f"""SELECT id, CAST(checksum AS BLOB), CAST(value AS BLOB), used < clock - totals.size / 16
                    FROM items CROSS JOIN totals WHERE key = ? AND kind = ?
                    ORDER BY id {"ASC" if oldest_first else "DESC"} LIMIT ?"""
        found = self.database.read(lambda db: db.execute(query, (raw_key, int(kind), most)).fetchall())
        rows = []
        for number, checksum, packed, due in found:
            if _is_intact(kind, raw_key, checksum, packed):
                rows.append(IndexRow(number, checksum, decompress(packed), due))
            else:
                self._remove_damaged(number)
        return rows

    def keys(self, kind: ItemKind) -> list[Digest]:
        query = "SELECT DISTINCT lower(hex(key)) FROM items WHERE kind = ?"
        return [key for (key,) in self.database.read(lambda db: db.execute(query, (kind,)).fetchall())]

    def renew(self, kind: ItemKind, key: Digest, blobs: Sequence[Blob] = ()) -> None:
        def change(db: Connection) -> None:
            now = _tick(db, 1)
            _mark_used(db, kind, [key], now)
            _mark_used(db, ItemKind.BLOB, [blob.digest for blob in blobs], now)

        self.database.write_if_free(change)

    def add(self, items: Sequence[IndexItem]) -> None:
        """Make each item the newest under its key."""
        if any(len(item.value) > VALUE_SIZE_LIMIT for item in items):
            raise StoreError(f"an entry is larger than {VALUE_SIZE_LIMIT >> 20} MiB")
        packed = [compress(item.value) for item in items]

        def change(db: Connection) -> int:
            now = _tick(db, sum(map(len, packed)) + _ROW_SIZE * len(items))
            for item, value in zip(items, packed, strict=True):
                _insert(db, item, value, now)
            _mark_used(db, ItemKind.BLOB, [blob.digest for item in items for blob in item.blobs], now)
            return _total_size(db)

        self._keep_limit(self.database.write(change))

    def add_blobs(self, disk_sizes: Mapping[Digest, int]) -> None:
        def change(db: Connection) -> int:
            _insert_blobs(db, disk_sizes.items(), _tick(db, sum(disk_sizes.values())))
            return _total_size(db)

        self._keep_limit(self.database.write(change))

    def remove(self, rows: Sequence[IndexRow]) -> None:
        # An id may be given out again, so it does not name a row by itself.
        names = [(row.id, row.checksum) for row in rows]
        self.database.write(lambda db: db.executemany("DELETE FROM items WHERE id = ? AND checksum = ?", names))

    def evict(self, down_to: int) -> None:
        while self.database.write(lambda db: self._evict_batch(db, down_to)):
            pass

    def counts(self) -> dict[ItemKind, int]:
        query = "SELECT kind, count(*) FROM items GROUP BY kind"
        counts = dict(self.database.read(lambda db: db.execute(query).fetchall()))
        return {kind: counts.get(kind, 0) for kind in ItemKind}

    def count_starting_with(self, kind: ItemKind, prefix: bytes) -> int:
        def count(db: Connection) -> int:
            rows = db.execute("SELECT CAST(value AS BLOB) FROM items WHERE kind = ?", (kind,))
            return sum(starts_with(packed or b"", prefix) for (packed,) in rows)

        return self.database.read(count)

    def size(self) -> int:
        return self.database.read(_total_size)

    def reconcile(self) -> None:
        """Make the table agree with the blobs on the disk, and the total with the table."""
        listed = set(self.keys(ItemKind.BLOB))
        found = dict(self._files.scan())

        def change(db: Connection) -> None:
            gone = [(bytes.fromhex(digest), ItemKind.BLOB) for digest in listed - found.keys()]
            db.executemany("DELETE FROM items WHERE key = ? AND kind = ?", gone)
            # One that was put during the scan has its row by now.
            unlisted = [(digest, found[digest]) for digest in found.keys() - listed if not _has_blob(db, digest)]
            _insert_blobs(db, unlisted, 0)
            db.execute("UPDATE totals SET size = (SELECT coalesce(sum(size), 0) FROM items)")

        self.database.write(change)

    def remove_damaged_values(self) -> int:
        query = (
            "SELECT id, kind, CAST(key AS BLOB), CAST(checksum AS BLOB), CAST(value AS BLOB) FROM items WHERE kind != ?"
        )
        damaged = self.database.read(
            lambda db: [number for number, *fields in db.execute(query, (ItemKind.BLOB,)) if not _is_intact(*fields)]
        )
        for number in damaged:
            self._remove_damaged(number)
        return len(damaged)

    def _create(self, db: Connection) -> None:
        for statement in _SCHEMA:
            db.execute(statement)
        # Blobs that outlived an earlier index must still count towards the limit.
        _insert_blobs(db, self._files.scan(), 0)

    def _remove_damaged(self, number: int) -> None:
        self.database.write_if_free(lambda db: db.execute("DELETE FROM items WHERE id = ?", (number,)))

    def _keep_limit(self, size: int) -> None:
        if size > self.size_limit:
            self.evict(self.capacity)

    def _evict_batch(self, db: Connection, down_to: int) -> bool:
        """Tell whether there is more to do. Batches are short, so that other writers get their turns."""
        excess = _total_size(db) - down_to
        oldest = db.execute("SELECT id, kind, lower(hex(key)), size FROM items ORDER BY used, kind LIMIT ?", (_BATCH,))
        victims = oldest.fetchall()
        for number, kind, key, size in victims:
            if excess <= 0:
                return False
            if kind == ItemKind.BLOB:
                self._files.remove(key)
            if not db.execute("DELETE FROM items WHERE id = ?", (number,)).rowcount:
                raise DatabaseError("an index names a row that is gone")
            excess -= size
        if not victims:
            db.execute("UPDATE totals SET size = 0")
        return bool(victims)


def _checksum(kind: int, key: bytes, packed: bytes) -> bytes:
    return blake3(b"%d:%b%b" % (kind, key, packed)).digest(16)


def _is_intact(kind: int, key: bytes, checksum: bytes, packed: bytes | None) -> bool:
    return packed is not None and checksum == _checksum(kind, key, packed)


def _total(db: Connection, column: str) -> int:
    rows = db.execute(f"SELECT {column} FROM totals").fetchall()
    if len(rows) != 1 or not isinstance(total := rows[0][0], int) or total < 0:
        raise DatabaseError("its totals are damaged")
    return total


def _total_size(db: Connection) -> int:
    return _total(db, "size")


def _tick(db: Connection, written: int) -> int:
    db.execute("UPDATE totals SET clock = clock + ?", (written,))
    return _total(db, "clock")


def _mark_used(db: Connection, kind: ItemKind, keys: Sequence[Digest], now: int) -> None:
    names = [(now, bytes.fromhex(key), int(kind)) for key in keys]
    db.executemany("UPDATE items SET used = ? WHERE key = ? AND kind = ?", names)


def _insert(db: Connection, item: IndexItem, packed: bytes, now: int) -> None:
    place = bytes.fromhex(item.key), int(item.kind)
    checksum = _checksum(item.kind, place[0], packed)
    if keep := _KEPT_PER_KEY.get(item.kind):
        db.execute("DELETE FROM items WHERE key = ? AND kind = ? AND checksum = ?", (*place, checksum))
        surplus = "SELECT id FROM items WHERE key = ? AND kind = ? ORDER BY id DESC LIMIT -1 OFFSET ?"
        db.execute(f"DELETE FROM items WHERE id IN ({surplus})", (*place, keep - 1))
    row = *place, now, len(packed) + _ROW_SIZE, checksum, packed
    db.execute("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, ?, ?)", row)


def _has_blob(db: Connection, digest: Digest) -> bool:
    query = "SELECT 1 FROM items WHERE key = ? AND kind = ?"
    return bool(db.execute(query, (bytes.fromhex(digest), ItemKind.BLOB)).fetchall())


def _insert_blobs(db: Connection, disk_sizes: Iterable[tuple[Digest, int]], now: int) -> None:
    for digest, size in disk_sizes:
        place = bytes.fromhex(digest), int(ItemKind.BLOB)
        db.execute("DELETE FROM items WHERE key = ? AND kind = ?", place)
        db.execute("INSERT INTO items VALUES (NULL, ?, ?, ?, ?, x'', x'')", (*place, now, size + _ROW_SIZE))
