"""Speculative actions in the store: a blob for each element, which names those that it depends on by digest.

A build command's record names them all. It may come from a remote, so reading it checks everything.
"""

import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

from xtrace.lookup.key.relocation import relocate
from xtrace.lookup.result import checked_blob, checked_path
from xtrace.model import pathset
from xtrace.model.context import Context
from xtrace.model.digest import Blob, Digest, digest_bytes
from xtrace.model.document import checked
from xtrace.model.errors import XtraceError
from xtrace.model.roots import Roots
from xtrace.prime.action import STDOUT, BuiltPath, Overlay, OverlayKind, RecordedCommand, SpeculativeAction
from xtrace.prime.plan.elements import WORKSPACE
from xtrace.store.protocol import Record, Store, put_bytes, read_bytes

FORMAT, VERSION = "xtrace-speculative-actions", 1

_JOBS = re.compile(r"(-j|--jobs=?|--parallel=?)\d*")


class Keys(NamedTuple):
    """The store's keys for the speculative actions of a build command."""

    own: Digest
    """For this command in this checkout."""
    shared: Digest
    """For this command in any checkout, on any machine."""
    latest: Digest
    """For this checkout's last build, whatever its command."""

    @classmethod
    def of(cls, build: Context) -> "Keys":
        roots, argv = build.roots, build.action.argv
        counts = {at + 1 for at, word in enumerate(argv) if _JOBS.fullmatch(word)}
        words = [w for at, w in enumerate(argv) if not _JOBS.fullmatch(w) and not (at in counts and w.isdigit())]
        command = relocate([build.cwd, *words], roots)
        parts = [(roots.workspace, command), (None, command), (roots.workspace, None)]
        return cls(*(digest_bytes(json.dumps([FORMAT, VERSION, *part]).encode()) for part in parts))


def save(store: Store, keys: Keys, actions: Sequence[SpeculativeAction], depends: Mapping[str, Sequence[str]]) -> None:
    """Store a build's actions. `depends` has each element after its dependencies. Raises StoreError."""
    members: dict[str, list[SpeculativeAction]] = {name: [] for name in depends}
    for action in actions:
        members.get(action.element, members[WORKSPACE]).append(action)
    blobs: dict[str, Blob] = {}
    for name, needed in depends.items():
        blobs[name] = put_bytes(store, _encode(name, {other: blobs[other] for other in needed}, members[name]))
    record = Record(json.dumps(blobs[WORKSPACE]).encode(), tuple(blobs.values()))
    store.local.put_records({keys.own: record, keys.latest: record})
    store.put_records({keys.shared: record})


def load(store: Store, keys: Iterable[Digest], roots: Roots, *, trust_remotes: bool) -> list[SpeculativeAction]:
    """The actions under the first key that has a usable record, element by element. Raises StoreError."""
    for key in keys:
        (record,) = (store if trust_remotes else store.local).get_records([key])
        if record and (trust_remotes or not record.remote):
            try:
                documents = _documents(store, checked_blob(json.loads(record.data)))
                return [action for document in documents for action in _actions(document, roots)]
            except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError, XtraceError):
                continue
    return []


def _encode(name: str, dependencies: Mapping[str, Blob], actions: Sequence[SpeculativeAction]) -> bytes:
    """One element's blob. Actions share most of their entries, so each is spelled once."""
    numbers: dict[pathset.Entry, int] = {}
    rows = [
        action._replace(entries=[numbers.setdefault(entry, len(numbers)) for entry in action.entries])  # type: ignore[misc]
        for action in actions
    ]
    document = {"format": FORMAT, "version": VERSION, "element": name, "dependencies": dependencies}
    return json.dumps(document | {"entries": list(numbers), "actions": rows}, separators=(",", ":")).encode()


def _documents(store: Store, top: Blob | None) -> list[Any]:
    """The parsed blobs of all elements, each after its dependencies. The workspace's names the others, and is last."""
    blobs, documents = [top], []
    for blob in blobs:
        if not blob or (data := read_bytes(store, blob)) is None:
            raise LookupError("an element's record is gone")
        documents.append(document := json.loads(data))
        if (document["format"], document["version"]) != (FORMAT, VERSION):
            raise ValueError("another format")
        blobs += [needed for needed in map(checked_blob, document["dependencies"].values()) if needed not in blobs]
    return [*documents[1:], documents[0]]


def _actions(document: Any, roots: Roots) -> Iterator[SpeculativeAction]:
    @cache
    def path(text: object) -> str:
        roots.absolute(rooted := checked_path(text))
        return rooted

    table = [pathset.Entry(path(p), pathset.Kind(kind), bool(stamped)) for p, kind, stamped in document["entries"]]
    for row in map(SpeculativeAction._make, document["actions"]):
        action = row._replace(
            command=_command(*row.command),
            entries=(),
            outputs=list(map(path, row.outputs)),
            temporary_folders=[path(folder or "/tmp") for folder in row.temporary_folders],
            built_paths={path(name): BuiltPath(int(mode), str(link)) for name, (mode, link) in row.built_paths.items()},
            overlays={path(name): _overlay(*overlay) for name, overlay in row.overlays.items()},
        )
        yield checked(action)._replace(entries=list(map(table.__getitem__, row.entries)))  # type: ignore[arg-type]


def _command(argv: Any, program: Any, cwd: Any, umask: Any, environment: Any, streams: Any) -> RecordedCommand:
    if not argv or not 0 <= umask <= 0o777:
        raise ValueError("a malformed command")
    return RecordedCommand(
        list(map(str, argv)), str(program), str(cwd), int(umask), str(environment), list(map(str, streams))
    )


def _overlay(kind: Any, element: Any, path: Any, action: Any, last: Any) -> Overlay:
    source = STDOUT if path == STDOUT else checked_path(path)
    return Overlay(OverlayKind(kind), str(element), source, str(action), checked_blob(last))
