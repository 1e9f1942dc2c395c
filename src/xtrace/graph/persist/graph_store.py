"""What a graph keeps in the store: large values and outputs as blobs, and nodes for other machines.

On a remote, a node is a candidate under its key. Its blobs travel with a record, which is fetched when one is needed.
"""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from xtrace.graph.node import VERSION, TaskNode, decode_foreign_node, encode_node, to_json, without_stamps
from xtrace.model.digest import Blob, Digest, Opener, digest_bytes
from xtrace.store.protocol import Record, Store, StoreError, read_bytes

_INLINE_SIZE_LIMIT = 1024


class GraphStore:
    """A graph's use of the store. Errors of the store go to `warn`."""

    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self.store = store
        self._warn = warn

    def with_value(self, node: TaskNode, value: str) -> TaskNode:
        if len(value) <= _INLINE_SIZE_LIMIT:
            return node._replace(value=value)
        data = value.encode()
        blob = Blob(digest_bytes(data), len(data))
        self.put_blobs({blob: partial(io.BytesIO, data)})
        return node._replace(value_blob=blob)

    def value(self, node: TaskNode) -> str:
        """A node's encoded value. Empty if it was not kept, or has been evicted."""
        if not node.value_blob:
            return node.value
        blob = Blob(*node.value_blob)
        return self._read(blob) or (self._read(blob) if self.fetch_blobs(node) else "")

    def put_blobs(self, sources: Mapping[Blob, Opener]) -> None:
        with self._tolerant():
            self.store.put_blobs(sources)

    def fetch_blobs(self, node: TaskNode) -> bool:
        """Copy a node's blobs from a remote to this machine."""
        with self._tolerant():
            return bool(self.store.remote and self.store.remote.get_records([_record_key(node.blobs)])[0])
        return False

    def shared_nodes(self, key: str) -> Iterator[TaskNode]:
        with self._tolerant():
            if self.store.remote:
                return filter(None, map(decode_foreign_node, self.store.remote.candidates(_shared_key(key))))
        return iter(())

    def share(self, key: str, node: TaskNode) -> None:
        if not (remote := self.store.remote):
            return
        portable = node._replace(edges=list(map(without_stamps, node.edges)))
        with self._tolerant():
            if blobs := node.blobs:
                remote.put_records({_record_key(blobs): Record(b"xtrace-graph-blobs", blobs)})
            remote.add_candidate(_shared_key(key), encode_node(portable))

    def _read(self, blob: Blob) -> str:
        with self._tolerant():
            return (read_bytes(self.store, blob) or b"").decode(errors="replace")
        return ""

    @contextmanager
    def _tolerant(self) -> Iterator[None]:
        try:
            yield
        except StoreError as error:
            self._warn(str(error))


def _shared_key(key: str) -> Digest:
    return digest_bytes(to_json(["xtrace-graph-node", VERSION, key]).encode())


def _record_key(blobs: tuple[Blob, ...]) -> Digest:
    return digest_bytes(to_json(["xtrace-graph-blobs", VERSION, blobs]).encode())
