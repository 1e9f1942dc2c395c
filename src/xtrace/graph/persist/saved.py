"""The previous graph: each checkout's latest nodes, in one database.

A row is true by itself, so writers need no agreement, and a save that is cut short loses only the rest.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from sqlite3 import Connection
from typing import Any
from zlib import crc32

from blake3 import blake3

from xtrace.graph.node import VERSION, TaskNode, decode_own_node, encode_node
from xtrace.store.database import Database
from xtrace.store.protocol import StoreError

FILE_NAME = "graphs/nodes.xtrace.db"
KEPT_DAYS = 30
_RENEWED_AFTER_DAYS = 7
# A revision that has asked for this many nodes will probably ask for most, and one query for all is far cheaper.
_SINGLE_QUERIES = 200
_OTHER_CHECKOUTS = 4
# Short transactions give other writers their turns.
_BATCH = 5000

_SCHEMA = (
    """CREATE TABLE nodes (name BLOB NOT NULL, checkout INTEGER NOT NULL, day INTEGER NOT NULL,
                           checksum INTEGER NOT NULL, data BLOB NOT NULL, UNIQUE (name, checkout))""",
    "CREATE INDEX by_checkout ON nodes (checkout)",
    "CREATE INDEX by_day ON nodes (day)",
)
_SELECT = "SELECT CAST(name AS BLOB), CAST(day AS INTEGER), checksum, CAST(data AS BLOB) FROM nodes"


class SavedGraph:
    """The saved nodes as one revision sees them. A database error goes to `warn`, and leaves them unknown."""

    def __init__(self, folder: str, checkout: str, warn: Callable[[str], None]) -> None:
        self._database = Database(f"{folder}/{FILE_NAME}", VERSION, _create)
        self._checkout = int.from_bytes(_name(checkout)[:7])
        self._warn = warn
        self._today = int(time.time() // 86400)
        self._queries = 0
        self._all: dict[bytes, Any] | None = None
        self._changed: dict[bytes, bytes] = {}
        self._readable = True

    def own(self, key: str) -> TaskNode | None:
        name = _name(key)
        if name in self._changed:
            return decode_own_node(self._changed[name])
        row = self._query_own(name) if self._all is None else self._all.get(name)
        if not (row and _is_intact(row)):
            return None
        if row[1] < self._today - _RENEWED_AFTER_DAYS:
            self._changed[name] = row[3]
        return decode_own_node(row[3])

    def of_other_checkouts(self, key: str) -> Iterator[TaskNode]:
        condition = "name = ? AND checkout != ? ORDER BY rowid DESC LIMIT ?"
        rows = self._select(condition, _name(key), self._checkout, _OTHER_CHECKOUTS)
        return (decode_own_node(row[3]) for row in rows if _is_intact(row))

    def put(self, key: str, node: TaskNode) -> None:
        """Set the node for a key. Nothing is written until `save`."""
        self._changed[_name(key)] = encode_node(node)

    def save(self) -> None:
        rows = [(name, self._checkout, self._today, crc32(name + data), data) for name, data in self._changed.items()]
        try:
            for start in range(0, len(rows), _BATCH):
                self._database.write(partial(self._write, rows[start : start + _BATCH]))
        except StoreError as error:
            self._warn(f"the graph was not saved: {error}")
        finally:
            self._database.close()

    def _write(self, rows: list[tuple[bytes, int, int, int, bytes]], db: Connection) -> None:
        db.executemany("INSERT OR REPLACE INTO nodes VALUES (?, ?, ?, ?, ?)", rows)
        unused = "SELECT rowid FROM nodes WHERE day < ? LIMIT ?"
        db.execute(f"DELETE FROM nodes WHERE rowid IN ({unused})", (self._today - KEPT_DAYS, _BATCH))

    def _query_own(self, name: bytes) -> Any:
        self._queries += 1
        if self._queries <= _SINGLE_QUERIES:
            return next(iter(self._select("name = ? AND checkout = ?", name, self._checkout)), None)
        self._all = {row[0]: row for row in self._select("checkout = ?", self._checkout)}
        return self._all.get(name)

    def _select(self, condition: str, *values: object) -> list[Any]:
        try:
            if self._readable:
                return self._database.read(lambda db: db.execute(f"{_SELECT} WHERE {condition}", values).fetchall())
        except StoreError as error:
            self._readable = False
            self._warn(f"the previous graph cannot be read: {error}")
        return []


def clear(folder: str) -> None:
    """Drop the nodes of all checkouts. Raises StoreError."""
    if os.path.exists(path := f"{folder}/{FILE_NAME}"):
        with closing(Database(path, VERSION, _create)) as database:
            database.write(lambda db: db.execute("DELETE FROM nodes"))


def _name(key: str) -> bytes:
    return blake3(key.encode(errors="surrogatepass")).digest(16)


def _is_intact(row: tuple[bytes | None, int | None, object, bytes | None]) -> bool:
    name, day, checksum, data = row
    return name is not None and day is not None and data is not None and crc32(data, crc32(name)) == checksum


def _create(db: Connection) -> None:
    for statement in _SCHEMA:
        db.execute(statement)
