"""The digest memo: a file's digest by its stamp, so that a compiler is hashed once and not at every lookup."""

import time
from collections.abc import Hashable

from xtrace.lookup.observe.content import digest_file
from xtrace.lookup.observe.stamps import SIZE, Stamp, Status, is_young
from xtrace.lookup.observe.table import SharedTable
from xtrace.model.digest import Digest

_REMEMBERED_LIMIT = 50_000
# Below this, hashing a file costs about as much as asking the table.
_SHARED_FROM_SIZE = 64 << 10


class DigestMemo:
    """Digests by stamp, kept in this process, and for large files also in a table that all processes share."""

    def __init__(self, table: SharedTable | None = None) -> None:
        self._table = table
        self.pins: dict[tuple[str, Status], str] = {}
        """What an entry pins, by its code and status."""
        self.fruitless: set[tuple[Hashable, str]] = set()
        """Searches that found nothing in a file with that pin."""
        self._remembered: dict[Stamp, Digest] = {}

    def digest(self, path: str, stamp: Stamp) -> Digest:
        """The digest of a file with this stamp.

        Raises OSError if the file cannot be read, or no longer has this stamp.
        """
        if known := self._remembered.get(stamp):
            return known
        if is_young(stamp, time.time_ns()):
            return digest_file(path, stamp)
        table = self._table if stamp[SIZE] >= _SHARED_FROM_SIZE else None
        if not (digest := table and table.get(stamp)):
            digest = digest_file(path, stamp)
            if table:
                table.put(stamp, digest)
        if len(self._remembered) >= _REMEMBERED_LIMIT:
            self._remembered.clear()
        self._remembered[stamp] = digest
        return digest

    def remember_pin(self, code: str, status: Status, pin: str) -> None:
        if len(self.pins) >= _REMEMBERED_LIMIT:
            self.pins.clear()
        self.pins[code, status] = pin

    def remember_fruitless(self, search: Hashable, pin: str) -> None:
        if len(self.fruitless) >= _REMEMBERED_LIMIT:
            self.fruitless.clear()
        self.fruitless.add((search, pin))

    def recall(self, stamp: Stamp) -> Digest | None:
        """The digest of a file that may be gone by now."""
        return self._remembered.get(stamp) or (self._table.get(stamp) if self._table else None)
