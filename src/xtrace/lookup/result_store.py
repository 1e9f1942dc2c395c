"""Results, pathsets and notes on the last run, as they are kept in a store."""

from collections.abc import Callable, Iterator, Sequence

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.confirm.trials import Standing, Trial
from xtrace.lookup.last_run import LastRun, last_run_key, shared_run_key
from xtrace.lookup.restore.plan import Obstruction, check_confined
from xtrace.lookup.result import Result, decode_result, encode_result
from xtrace.lookup.save.entry import CacheEntry
from xtrace.model.context import Context
from xtrace.model.digest import Digest, digest_bytes
from xtrace.store.protocol import Record, Store

_EARLIER_RUNS = 2


def unconfirmed_key(strong: Digest) -> Digest:
    """The key under which a result lies until it is confirmed. It then moves to its strong fingerprint."""
    return digest_bytes(f"xtrace-unconfirmed {strong}".encode())


class ResultStore:
    """Results and last runs as a store's records. Raises StoreError."""

    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self.backing_store = store
        self._warn = warn

    def results(self, tier: Store, keys: Sequence[Digest], context: Context) -> Iterator[tuple[Digest, Result]]:
        """The results under these keys that are there, intact and safe to replay."""
        # A remote is asked for all at once. Locally, a query is spared if the caller stops at an earlier result.
        for batch in [keys] if keys and tier.remote else ([key] for key in keys):
            for key, record in zip(batch, tier.get_records(batch), strict=True):
                if record and (result := self._read(record, context)):
                    yield key, result

    def served_or_not(self, tier: Store, strongs: Sequence[Digest], context: Context) -> Iterator[Result]:
        keys = [*strongs, *map(unconfirmed_key, strongs)]
        return (result for _, result in self.results(tier, keys, context))

    def put(self, entry: CacheEntry, weak: Digest, destination: Digest, *, shares_unconfirmed: bool) -> None:
        """Store a cache entry. The pathset goes last, so that whoever finds it finds the rest."""
        result, trial = entry.result, entry.result.trial
        # An unconfirmed result may be a secret key. And a remote may keep the first value of a key for good.
        # An output outside every root has a place on this machine only.
        is_served = not trial or trial.is_served(trial.started_ns)
        shareable = (is_served or shares_unconfirmed) and all(output.path.startswith("$") for output in result.outputs)
        tier = self.backing_store if shareable else self.backing_store.local
        tier.put_blobs(entry.blob_openers)
        record = Record(encode_result(result), result.blobs)
        records = {entry.strong if is_served else unconfirmed_key(entry.strong): record}
        if tier.remote:
            records[shared_run_key(weak, entry.candidate)] = Record(entry.last_run.for_sharing().encode())
        local = {last_run_key(weak): Record(entry.last_run.encode())}
        if not entry.run.context.salt:  # A build has many steps, and its record to explain them by.
            earlier = self.backing_store.local.get_records([last_run_key(weak, age) for age in range(_EARLIER_RUNS)])
            local |= {last_run_key(weak, age): run for age, run in enumerate(earlier, 1) if run and not run.remote}
        if trial and not is_served and any(self.backing_store.local.get_records([entry.strong])):
            local[entry.strong] = record  # In place of a result that is no longer to be served.
        tier.put_with_candidate(records, destination, entry.candidate.data, local)

    def confirm_earlier(self, strong: Digest, trial: Trial, context: Context) -> None:
        """Serve an unconfirmed result that fitted the disk, now that a run with another pathset has agreed with it.

        The first run may have found a tool's cache empty, and then fits in more places than the second.
        """
        for _, result in self.results(self.backing_store.local, [unconfirmed_key(strong)], context):
            if (old := result.trial) and (old.outcome, old.standing) == (trial.outcome, Standing.UNCONFIRMED):
                until = min(filter(None, (old.valid_until, trial.valid_until)), default=0)
                confirmed = result._replace(trial=old._replace(standing=Standing.CONFIRMED, valid_until=until))
                self.backing_store.local.put_records({strong: Record(encode_result(confirmed), result.blobs)})

    def last_run(self, weak: Digest) -> LastRun:
        (record,) = self.backing_store.local.get_records([last_run_key(weak)])
        return LastRun.decode(record.data) if record and not record.remote else LastRun()

    def earlier_runs(self, weak: Digest) -> list[LastRun]:
        """The notes on the runs before the last, newest first."""
        records = self.backing_store.local.get_records([last_run_key(weak, age + 1) for age in range(_EARLIER_RUNS)])
        return [LastRun.decode(record.data) for record in records if record and not record.remote]

    def shared_runs(self, weak: Digest, candidates: Sequence[Candidate]) -> list[LastRun]:
        """The notes that other machines have left on their runs with these pathsets."""
        remote = self.backing_store.remote
        records = (
            remote.get_records([shared_run_key(weak, each) for each in candidates]) if remote and candidates else ()
        )
        return [LastRun.decode(record.data) for record in records if record]

    def put_last_run(self, weak: Digest, last_run: LastRun) -> None:
        self.backing_store.local.put_records({last_run_key(weak): Record(last_run.encode())})

    def _read(self, record: Record, context: Context) -> Result | None:
        try:
            result = decode_result(record.data)
            if record.remote:
                check_confined(result, context)
        except ValueError:
            return None
        except Obstruction as obstruction:
            self._warn(str(obstruction))
            return None
        return result
