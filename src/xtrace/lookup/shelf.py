"""Results and notes as a store's records."""

from collections.abc import Iterator, Sequence

from xtrace.lookup.last_run import LastRun, last_run_key
from xtrace.lookup.plan import check_confined
from xtrace.lookup.result import Result, decode_result, encode_result
from xtrace.lookup.seal import Sealed
from xtrace.model.digest import Digest
from xtrace.record.context import Context
from xtrace.store.protocol import Record, Store


class Shelf:
    def __init__(self, store: Store) -> None:
        self.store = store

    def results(self, keys: Sequence[Digest], context: Context) -> Iterator[tuple[Digest, Result]]:
        """Those that are there and intact. Raises an Obstruction for one from a remote that oversteps."""
        for key, record in zip(keys, self.store.get_records(keys) if keys else (), strict=True):
            if not record:
                continue
            try:
                result = decode_result(record.data)
            except ValueError:
                continue
            if record.remote:
                check_confined(result, context)
            yield key, result

    def put(self, sealed: Sealed, weak: Digest, destination: Digest) -> None:
        """The pathset goes last, so that whoever finds it finds the rest."""
        result = sealed.result
        local_only = not all(output.path.startswith("$") for output in result.outputs)
        self.store.put_blobs(sealed.sources)
        self.store.put_records(
            {
                sealed.strong: Record(encode_result(result), result.blobs, local_only=local_only),
                last_run_key(weak): Record(sealed.note.encode(), local_only=True),
            }
        )
        self.store.add_candidate(destination, sealed.candidate.data)

    def last_run(self, weak: Digest) -> LastRun:
        (record,) = self.store.local.get_records([last_run_key(weak)])
        return LastRun.decode(record.data) if record and not record.remote else LastRun()

    def put_last_run(self, weak: Digest, note: LastRun) -> None:
        self.store.put_records({last_run_key(weak): Record(note.encode(), local_only=True)})
