"""Build records in the store: one for each run, and one beside each result that has steps inside it.

A record may leave out the steps inside a stored step, since those are in the record beside that step's result.
"""

import json
import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count

from xtrace.build.record import VERSION, BuildRecord, Step
from xtrace.build.text_pool import TextPool
from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.document import checked, is_text
from xtrace.model.errors import XtraceError
from xtrace.record.step_summary import parse_group
from xtrace.store.lines import put_lines, read_lines
from xtrace.store.protocol import Record, Store

_TOTALS = struct.Struct("<IQQ")
_DEPTH_LIMIT, _STEP_LIMIT = 100, 5_000_000


def run_key(run_id: str) -> Digest:
    return digest_bytes(f"xtrace-build-of-run\0{VERSION}\0{run_id}".encode())


def inner_key(strong: Digest) -> Digest:
    return digest_bytes(f"xtrace-steps-inside\0{VERSION}\0{strong}".encode())


def save(store: Store, key: Digest, record: BuildRecord) -> None:
    """Store a build's record under a key. Raises StoreError."""
    blob = put_lines(store, record.lines())
    duration_ns = sum(step.duration_ns for step in record.steps if not step.parent)
    store.put_records({key: Record(_TOTALS.pack(VERSION, record.counts.total, duration_ns), (blob,))})


def save_run(store: Store, run_id: str, record: BuildRecord) -> None:
    """Store the steps of one run, without what only priming needs. Raises StoreError."""
    steps = [replace(step, seen={}, environment="") for step in record.steps]
    save(store.local, run_key(run_id), BuildRecord(steps, record.roots))


def save_inner(store: Store, strong: Digest, record: BuildRecord) -> None:
    """Store the steps inside a result. What explains one run's outcomes is left out, as the record may be shared."""
    counted = _with_counts(store, record, _folded(record))
    steps = [replace(step, reason="", explanation="", warnings=(), is_primed=False) for step in counted.steps]
    save(store, inner_key(strong), BuildRecord(steps, record.roots))


def with_covered_counted(store: Store, record: BuildRecord) -> BuildRecord:
    """Give each hit the number of steps that it covered, without reading those. Raises StoreError."""
    return _with_counts(store, record, _folded(record, only_replayed=True))


def _with_counts(store: Store, record: BuildRecord, folded: Mapping[int, Digest]) -> BuildRecord:
    stored = store.get_records(list(map(inner_key, folded.values()))) if folded else ()
    counts = {number: _totals(each)[0] for number, each in zip(folded, stored, strict=True)}
    steps = [replace(step, covered_count=counts[step.id]) if step.id in counts else step for step in record.steps]
    return BuildRecord(steps, record.roots)


def inner_totals(store: Store, strong: Digest) -> tuple[int, int]:
    """How many steps a result holds and how long they take, without reading them. Raises StoreError."""
    return _totals(store.get_records([inner_key(strong)])[0])


def _totals(stored: Record | None) -> tuple[int, int]:
    _, steps, duration_ns = _TOTALS.unpack(stored.data) if stored and len(stored.data) == _TOTALS.size else (0, 0, 0)
    # A remote may claim any number, and the sum must fit the totals of an enclosing step.
    return (steps, duration_ns) if steps <= _STEP_LIMIT else (0, 0)


def load(store: Store, keys: Sequence[Digest]) -> list[BuildRecord | None]:
    """The build records under these keys, with None for each that is missing. Raises StoreError."""
    pool = TextPool()
    return [_read(store, stored, pool) if stored else None for stored in (store.get_records(keys) if keys else ())]


def _read(store: Store, stored: Record, pool: TextPool) -> BuildRecord | None:
    if len(stored.blobs) != 1 or (lines := read_lines(store, stored.blobs[0])) is None:
        return None
    try:
        record = BuildRecord.from_lines(lines, pool)
        return _foreign(record) if stored.remote else record
    except (XtraceError, ValueError, TypeError, AttributeError, RecursionError):
        return None


def _foreign(record: BuildRecord) -> BuildRecord:
    """A remote's record, marked as such. It is checked whole now, so that nothing trips over it later."""
    known, last = {0}, 0
    for step in checked(record).steps:
        entries = json.loads(str(step.entries))
        if step.id <= last or step.parent not in known or not step.argv or not _are_entries(entries):
            raise ValueError("a malformed step")
        known.add(last := step.id)
    return replace(record, steps=[replace(step, is_foreign=True) for step in record.steps])


def _are_entries(groups: dict[str, list[str]]) -> bool:
    return all(
        parse_group(group) and isinstance(paths, list) and all(paths) and is_text("".join(paths))
        for group, paths in groups.items()
    )


def load_run(
    store: Store, run_id: str, strong: Digest | None, roots: Mapping[str, str], time_ns: int
) -> BuildRecord | None:
    """All the steps of a run. `strong` is that of its result if it hit as a whole. Raises StoreError."""
    if not strong:
        (own,) = load(store.local, [run_key(run_id)])
        return own and with_covered_steps(store, own)
    (inner,) = load(store, [inner_key(strong)])
    return inner and with_covered_steps(store, BuildRecord(cover(inner, roots, 0, time_ns, count(1)), roots))


def with_covered_steps(store: Store, record: BuildRecord) -> BuildRecord:
    """Add the steps that did not start because an enclosing one hit. Ids become 1, 2, 3 and so on."""
    inner: dict[Digest, BuildRecord | None] = {}
    wanted = set(_folded(record, only_replayed=True).values())
    for _ in range(_DEPTH_LIMIT):  # A level at a time, since a remote takes a round trip for each.
        if not wanted:
            break
        inner |= zip(wanted, found := load(store, list(map(inner_key, wanted))), strict=True)
        wanted = {strong for each in found if each for strong in _folded(each).values()} - inner.keys()
    numbers, steps = count(1), []

    def add(part: BuildRecord, parent: int, enclosing: tuple[Digest, ...]) -> None:
        new_ids, folded = {0: parent}, _folded(part, only_replayed=True)
        for step in part.steps:
            new_ids[step.id] = next(numbers)
            steps.append(replace(step, id=new_ids[step.id], parent=new_ids[step.parent], covered_count=0))
            strong = folded.get(step.id)
            if strong and (covered := inner.get(strong)) and _may_unfold(strong, enclosing, len(steps)):
                unfolded = cover(covered, record.roots, 0, step.started_ns, count(1))
                add(BuildRecord(unfolded, record.roots), new_ids[step.id], (*enclosing, strong))

    add(record, 0, ())
    return BuildRecord(steps, record.roots)


def _may_unfold(strong: Digest, enclosing: Sequence[Digest], listed: int) -> bool:
    """A remote's records may name each other without end."""
    return strong not in enclosing and len(enclosing) < _DEPTH_LIMIT and listed < _STEP_LIMIT


def _folded(record: BuildRecord, *, only_replayed: bool = False) -> dict[int, Digest]:
    """The strong fingerprint of each step that may have steps inside it which the record does not list."""
    parents = {step.parent for step in record.steps}
    steps = (step for step in record.steps if step.was_replayed or not only_replayed)
    return {step.id: step.strong for step in steps if step.strong and not step.is_leaf and step.id not in parents}


def cover(
    inner: BuildRecord, roots: Mapping[str, str], parent: int, time_ns: int, numbers: Iterator[int]
) -> list[Step]:
    """The steps inside a result, as steps of the build that replayed it."""
    new_ids = {step.id: next(numbers) for step in inner.steps}
    return [
        replace(
            step,
            id=new_ids[step.id],
            parent=new_ids.get(step.parent, parent),
            outcome="covered",
            started_ns=time_ns,
            ended_ns=time_ns,
        )
        for step in inner.moved_to(roots).steps
    ]
