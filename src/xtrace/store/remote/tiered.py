"""The local store with remotes behind it.

All that a remote gives is verified and copied into the local store, and all that is meant for a remote waits there in
a queue. So blobs are only ever read from and written to this machine, and trouble with a remote is only ever a miss.
"""

from collections.abc import Mapping, Sequence

from xtrace.model.digest import Digest
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record
from xtrace.store.remote.client import RemoteClient


class RemoteStore:
    """The remotes alone, as one store. Only blobs come from the local one, to which they are fetched."""

    def __init__(self, local: LocalStore, clients: Sequence[RemoteClient]) -> None:
        self.local = local
        self.put_blobs, self.get_blobs = local.put_blobs, local.get_blobs
        self._clients = clients

    @property
    def remote(self) -> "RemoteStore":
        return self

    def candidates(self, key: Digest) -> list[bytes]:
        return list(dict.fromkeys(value for client in self._clients for value in client.candidates(key)))

    def add_candidate(self, key: Digest, value: bytes) -> None:
        for client in self._clients:
            client.add_candidate(key, value)

    def get_records(self, keys: Sequence[Digest]) -> list[Record | None]:
        found: dict[Digest, Record] = {}
        for client in self._clients:
            if wanted := [key for key in dict.fromkeys(keys) if key not in found]:
                found |= client.records(wanted)
        return [found.get(key) for key in keys]

    def put_records(self, records: Mapping[Digest, Record]) -> None:
        for client in self._clients:
            client.put_records(records)

    def put_with_candidate(
        self, records: Mapping[Digest, Record], key: Digest, value: bytes, local_records: Mapping[Digest, Record]
    ) -> None:
        self.put_records(records)
        self.add_candidate(key, value)

    def close(self) -> None:
        for client in self._clients:
            client.close()
        self.local.close()


class TieredStore:
    """A store that asks the local store first and then the remotes."""

    def __init__(self, remote: RemoteStore) -> None:
        self.local = remote.local
        self.remote = remote
        self.put_blobs, self.get_blobs = remote.put_blobs, remote.get_blobs

    def candidates(self, key: Digest) -> list[bytes]:
        known = self.local.candidates(key)
        # Those from elsewhere count as the newest, since whoever asks here has tried the local ones.
        if learned := [value for value in self.remote.candidates(key) if value not in known]:
            self.local.add_candidates(key, learned)
        return learned + known

    def add_candidate(self, key: Digest, value: bytes) -> None:
        self.local.add_candidate(key, value)
        self.remote.add_candidate(key, value)

    def get_records(self, keys: Sequence[Digest]) -> list[Record | None]:
        found = dict(zip(keys, self.local.get_records(keys), strict=True))
        lacking = [key for key, record in found.items() if record is None]
        answers = zip(lacking, self.remote.get_records(lacking), strict=True)
        if fetched := {key: record for key, record in answers if record is not None}:
            self.local.put_records(fetched)
        return [fetched.get(key, found[key]) for key in keys]

    def put_records(self, records: Mapping[Digest, Record]) -> None:
        self.local.put_records(records)
        self.remote.put_records(records)

    def put_with_candidate(
        self, records: Mapping[Digest, Record], key: Digest, value: bytes, local_records: Mapping[Digest, Record]
    ) -> None:
        self.local.put_with_candidate(records, key, value, local_records)
        self.remote.put_with_candidate(records, key, value, {})

    def close(self) -> None:
        self.remote.close()
