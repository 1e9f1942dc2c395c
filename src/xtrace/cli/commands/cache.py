"""`xtrace cache stats|gc|verify|clear|flush`."""

import json
from argparse import ArgumentParser
from collections import Counter
from contextlib import closing, suppress

from xtrace.cli.options import add_setting_flags
from xtrace.cli.render.statistics import total_rows
from xtrace.cli.render.terminal import printable
from xtrace.driver.call import Call
from xtrace.driver.remotes import remotes_of
from xtrace.history.statistics import FILE_NAME, Statistics, StatisticsFile
from xtrace.model.digest import Digest
from xtrace.model.document import VersionError
from xtrace.model.errors import XtraceError
from xtrace.store import maintenance
from xtrace.store.index import ItemKind
from xtrace.store.local import LocalStore
from xtrace.store.protocol import Record

OUTCOMES = ("hit", "miss", "uncacheable")
# The notes that confirmations rest on lie among the pathsets, and begin so.
NOTE = b'["xtrace-'


def add_arguments(parser: ArgumentParser) -> None:
    text = "; ".join(f"{name}: {summary}" for name, (_, summary) in ACTIONS.items())
    parser.add_argument("action", choices=tuple(ACTIONS), help=text)
    parser.add_argument("--json", action="store_true", help="print the stats as JSON")
    parser.add_argument("--zero", action="store_true", help="print the stats, and start counting hits and misses anew")
    add_setting_flags(parser, ("remote",))


def main(call: Call) -> int:
    if (call.options.json or call.options.zero) and call.options.action != "stats":
        raise XtraceError(f"{'--json' if call.options.json else '--zero'} goes with `xtrace cache stats` only")
    if call.has_flag("--remote") and call.options.action != "flush":
        raise XtraceError("--remote goes with `xtrace cache flush` only; the other actions are on the local store")
    action, _ = ACTIONS[call.options.action]
    with closing(LocalStore(call.settings.dir, call.settings.cache_size)) as store:
        return action(store, call)


def _stats(store: LocalStore, call: Call) -> int:
    usage, limit = maintenance.usage(store), call.settings.cache_size
    usage = usage._replace(candidates=usage.candidates - store.index.count_starting_with(ItemKind.CANDIDATE, NOTE))
    # This comes first, since it waits for a command that has just returned to finish its counting.
    outcomes = Counter(entry.result.outcome for entry in call.history.entries())
    totals = _totals(store.folder, call)
    if call.options.json:
        header = {"format": "xtrace-cache-stats", "version": 1, "folder": store.folder, "limit": limit}
        recent = {outcome: outcomes[outcome] for outcome in OUTCOMES}
        print(json.dumps(header | usage._asdict() | {"recent": recent, "totals": totals.fields()}))
        return 0
    rows = [("folder", printable(store.folder)), ("size", f"{_size(usage.size)} of {_size(limit)}")]
    rows += [("queued uploads", f"{usage.uploads:,}")] if usage.uploads else []
    for name, value in [*rows, *total_rows(totals)]:
        print(f"{name:<16}{value}")
    if call.options.zero:
        print("the counts now start again from zero")
    return 0


def _totals(folder: str, call: Call) -> Statistics:
    try:
        with closing(StatisticsFile(folder, writable=call.options.zero)) as file:
            return file.zero() if call.options.zero else file.read()
    except FileNotFoundError:
        return Statistics()
    except (OSError, VersionError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        problem = f"cannot use the counts in {folder}/{FILE_NAME}: {cause}"
    if call.options.zero:
        raise XtraceError(problem)
    call.warn(problem)
    return Statistics()


def _gc(store: LocalStore, call: Call) -> int:
    print(f"freed {_size(maintenance.collect_garbage(store, call.settings.cache_size))}")
    return 0


def _verify(store: LocalStore, _: Call) -> int:
    faults = maintenance.verify(store)
    print(f"removed {faults} damaged item{'s' * (faults > 1)}" if faults else "no damage found")
    return 1 if faults else 0


def _clear(store: LocalStore, _: Call) -> int:
    from xtrace.graph.persist import saved

    print(f"freed {_size(maintenance.clear(store))}")
    saved.clear(store.folder)
    return 0


def _flush(store: LocalStore, call: Call) -> int:
    from xtrace.store.remote.flush import flush

    call.check_settings()
    errors = flush(store, remotes_of(call.settings), env=call.request.env, describe=_describe_upload, warn=call.warn)
    call.warnings.extend(errors)
    return 1 if errors else 0


def _describe_upload(key: Digest, record: Record) -> str:
    """An upload's name for a message. A result is named by its largest output, the likeliest cause of a refusal."""
    from xtrace.lookup.result import decode_result

    size = _size(sum(blob.size for blob in record.blobs))
    with suppress(ValueError):
        _, largest = max(
            (output.blob.size, output.path) for output in decode_result(record.data).outputs if output.blob
        )
        return f"the result {key:.16} ({size}, with {largest})"
    return f"the entry {key:.16} ({size})"


def _size(size: int) -> str:
    for unit, scale in (("TB", 10**12), ("GB", 10**9), ("MB", 10**6), ("kB", 10**3)):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{size} B"


ACTIONS = {
    "stats": (_stats, "show hits, misses, time saved and size"),
    "gc": (_gc, "remove leftovers and trim to cache-size"),
    "verify": (_verify, "check everything and remove what is damaged"),
    "clear": (_clear, "remove every result"),
    "flush": (_flush, "finish the queued uploads"),
}
