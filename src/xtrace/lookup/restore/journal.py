"""Finishing a replay whose server was killed.

The launcher then asks again. If the result changes its own inputs, as `>>` does, a second lookup would find the first
replay's work and apply the command on top of it. So such a replay is logged first, under the launcher's identity.
"""

import os

from xtrace.lookup.candidate import parse_candidate
from xtrace.lookup.observe.table import SharedTable
from xtrace.lookup.outcomes import Found
from xtrace.lookup.result_store import ResultStore
from xtrace.model.context import Context
from xtrace.model.digest import Digest, digest_bytes
from xtrace.store.protocol import Record

_START_TIME_FIELD = 19


class Journal:
    """The replays that have begun, by launcher. Raises StoreError."""

    def __init__(self, table: SharedTable, results: ResultStore) -> None:
        self._table, self._results = table, results

    def begin(self, client: int, weak: Digest, found: Found) -> None:
        repeatable = not any(output.path in found.candidate for output in found.result.outputs)
        if repeatable or not (identity := _identity(client)):
            return
        local, key = self._results.backing_store.local, _pathset_key(found.strong)
        if local.get_records([key]) == [None]:
            local.put_records({key: Record(found.candidate.data)})
        self._table.put((identity, weak), found.strong)

    def begun(self, client: int, weak: Digest, context: Context) -> Found | None:
        if not (identity := _identity(client)) or not (strong := self._table.get((identity, weak))):
            return None
        local = self._results.backing_store.local
        (pathset,) = local.get_records([_pathset_key(strong)])
        for _, result in self._results.results(local, [strong], context):
            return Found(strong, parse_candidate(pathset.data), result, resumed=True) if pathset else None
        return None


def _pathset_key(strong: Digest) -> Digest:
    return digest_bytes(f"xtrace-replayed-pathset {strong}".encode())


def _identity(pid: int) -> tuple[int, bytes] | None:
    """A launcher's pid and start time, or None if that pid is no xtrace.

    A pid is reused, but not with the same start time. In another namespace it names some other program.
    """
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            name, _, fields = file.read().rpartition(b")")
    except OSError:
        return None
    return (pid, fields.split()[_START_TIME_FIELD]) if os.fsdecode(name).endswith("(xtrace") else None
