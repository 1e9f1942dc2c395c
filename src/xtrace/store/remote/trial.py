"""Tries a remote as a build would use it, for `xtrace doctor`."""

import os
import time
from contextlib import closing

from xtrace.model.errors import XtraceError
from xtrace.store.address import Remote
from xtrace.store.local import LocalStore
from xtrace.store.remote.cache import TRIAL_RECORD, Connection
from xtrace.store.remote.transport import FIRST_RETRY_SECONDS, RemoteError


def try_remote(remote: Remote, local: LocalStore) -> str:
    """Try a remote, leaving one tiny record there.

    Returns what works, or raises XtraceError for the first thing that does not.
    """
    remote.check_folder()
    failure = "cannot be read: it"
    with closing(Connection(remote, local)) as connection:
        try:
            cache, started = connection.cache(FIRST_RETRY_SECONDS), time.monotonic()
            cache.candidates(os.urandom(32).hex())
            found = f"{remote.name} answered a lookup{remote.via_proxy} in {(time.monotonic() - started) * 1000:.0f} ms"
            if remote.read_only:
                return f"{found}; it is read-only, so nothing was written"
            failure = "can be read but not written: it"
            key = cache.put_trial_record()
            failure = "took a test entry, but then"
            if cache.records([key]).get(key) != TRIAL_RECORD._replace(remote=True):
                raise RemoteError("did not have it")
        except RemoteError as error:
            raise XtraceError(f"{remote.name} {failure} {error}") from None
    return f"{found}, took a test entry and gave it back"
