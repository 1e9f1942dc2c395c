"""Sends every queued upload, as at the end of a CI job."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from urllib.parse import quote

from xtrace.model.digest import Digest
from xtrace.store.address import Remote
from xtrace.store.index import ItemKind
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record
from xtrace.store.remote.health import Health
from xtrace.store.remote.queue import UploadState, UploadTarget, destinations
from xtrace.store.remote.transport import RemoteError
from xtrace.store.remote.uploader import Uploader

_OTHERS_PATIENCE_SECONDS = 3.0
_POLL_SECONDS = 0.05


def flush(
    local: LocalStore,
    remotes: Iterable[Remote],
    *,
    env: Mapping[str, str] = os.environ,
    describe: Callable[[Digest, Record], str] = lambda key, _: f"the entry {key:.16}",
    warn: Callable[[str], None] = lambda _: None,
) -> list[str]:
    """Send all queued uploads, and return the errors.

    A remote that is not among `remotes` is reached by its name and `env`, if that is enough. An upload that the server
    refuses is an error once. At later flushes it goes to `warn`, so that it does not fail every job from then on.
    `describe` names such an upload.
    """
    known = {remote.name: remote for remote in remotes}
    errors = []
    for destination in destinations(local.index):
        remote = known.get(destination.name) or _by_name(destination, env)
        if remote and remote.read_only:
            errors.append(f"uploads stay queued: the remote store {remote.name} is set to be read-only")
        elif remote:
            errors += _flush_to(remote, local, describe, warn)
        elif not _sent_by_others(local, destination):
            errors.append(
                f"uploads stay queued: credentials are never stored, so give --remote {destination.name} with the "
                "settings that the build had"
            )
    return errors


def _flush_to(
    remote: Remote, local: LocalStore, describe: Callable[[Digest, Record], str], warn: Callable[[str], None]
) -> list[str]:
    errors: list[str] = []
    health = Health(local.folder, remote.id)
    with closing(Uploader(remote, local, health)) as uploader:
        try:
            for upload, error, is_new in uploader.flush():
                names = [describe(*item) for item in upload.records.items()]
                names += [f"a command's list of inputs ({key:.16})" for key in upload.candidates]
                (errors.append if is_new else warn)(f"{names[0]} is set aside: the remote store {remote.name} {error}")
        except (RemoteError, OSError) as error:
            errors.append(uploader.stays_queued(error))
    health.claim_warning()  # What failed in the background has now been mended or reported.
    return errors


def _by_name(destination: UploadTarget, env: Mapping[str, str]) -> Remote | None:
    if destination.needs_settings:
        return None
    is_folder = destination.name.startswith("file:")
    return Remote(quote(destination.name, ":/", errors="surrogateescape") if is_folder else destination.name, env=env)


def _sent_by_others(local: LocalStore, destination: UploadTarget) -> bool:
    """The process that queued them has the credentials. Wait as long as it makes progress."""
    waiting, deadline = -1, 0.0
    while destination in destinations(local.index, (UploadState.WAITING, UploadState.SET_ASIDE)):
        if waiting != (waiting := local.index.counts()[ItemKind.UPLOAD]):
            deadline = time.monotonic() + _OTHERS_PATIENCE_SECONDS
        elif time.monotonic() > deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True
