"""What an action left in the store, for the actions that follow it."""

import io
from collections.abc import Sequence

from xtrace.lookup.key.facts import Facts
from xtrace.lookup.result import Result, decode_result
from xtrace.model.digest import Blob, Digest
from xtrace.prime.action import STDOUT
from xtrace.store.protocol import Record, Store, read_bytes
from xtrace.trace.spool import printed_to


def load_results(store: Store, strongs: Sequence[Digest]) -> list[Result | None]:
    return [_decoded(record) if record else None for record in store.local.get_records(strongs)]


def _decoded(record: Record) -> Result | None:
    try:
        result = decode_result(record.data)
    except ValueError:
        return None
    return None if result.returncode else result


def ran_only_toolchain(result: Result) -> bool:
    """Did only the toolchain run? Any other program's result is pinned to its descriptors."""
    return Facts.DESCRIPTORS not in result.facts


def files_of(result: Result) -> dict[str, Blob]:
    blobs = {output.path: output.blob for output in result.outputs if output.blob}
    return blobs | {output.path: blobs[output.link] for output in result.outputs if output.link in blobs}


def printed_by(result: Result, store: Store) -> bytes | None:
    if not result.spool or (spool := read_bytes(store, result.spool)) is None:
        return None
    return b"".join(printed_to(1, io.BytesIO(spool)))


def write_output(result: Result, name: str, place: str, store: Store) -> bool:
    """Write one of an action's outputs to a place. False if it left no such output, or the store has lost it."""
    if name != STDOUT:
        blob = files_of(result).get(name)
        return blob is not None and write_blob(blob, place, store)
    if (printed := printed_by(result, store)) is None:
        return False
    with open(place, "wb") as file:
        file.write(printed)
    return True


def write_blob(blob: Blob, place: str, store: Store) -> bool:
    return store.get_blobs([(blob, lambda: open(place, "wb"))])
