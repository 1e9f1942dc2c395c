"""Runs as experiments on their circumstances, and what pairs of them have shown, as the store keeps both.

Circumstances are known by short digests of their names, so these records say no more than a pathset does.
"""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.document import checked
from xtrace.store.protocol import Store

_VERSION = 1
_EXPERIMENTS_COMPARED = 4


class Experiment(NamedTuple):
    """One run, as far as later runs in other circumstances are compared with it."""

    pathset: str
    """A Candidate without any of the circumstances. A later run that it fits has the same inputs."""
    strong: Digest
    outcome: Digest
    conditions: Mapping[str, str]
    """A digest of each circumstance's value."""
    shown_alone: Sequence[str]
    started_ns: int
    ended_ns: int
    obtained: Mapping[str, int]

    def differences(self, other: "Experiment") -> set[str]:
        """The circumstances that two runs put to the test."""
        differing = {name for name, value in self.conditions.items() if other.conditions.get(name, value) != value}
        return differing.union(self.shown_alone, other.shown_alone)


class Conclusion(NamedTuple):
    """What runs of one command with the same code have shown."""

    irrelevant: Sequence[str] = ()
    disputed: Sequence[str] = ()
    """Circumstances that differed between runs that disagreed. For these, each set of inputs needs its own evidence."""
    withdrawn: Sequence[Digest] = ()
    """The strong fingerprints of results that a later run contradicted."""


_FORMATS: dict[type, str] = {Experiment: "xtrace-experiment", Conclusion: "xtrace-finding"}
_Record = TypeVar("_Record", Experiment, Conclusion)


def short_digest(text: str) -> str:
    return digest_bytes(os.fsencode(text))[:12]


def read_experiments(store: Store, weak: Digest) -> list[Experiment]:
    """The latest experiments under a weak fingerprint, newest first. Raises StoreError, as do the others."""
    return list(_read(store, weak, Experiment, _EXPERIMENTS_COMPARED))


def read_findings(store: Store, key: Digest) -> Conclusion:
    """All that runs of a command have shown, merged."""
    findings = list(_read(store, key, Conclusion))
    return Conclusion(*(sorted({name for finding in findings for name in finding[field]}) for field in range(3)))


def keep(store: Store, key: Digest, record: Experiment | Conclusion) -> None:
    data = json.dumps([_FORMATS[type(record)], _VERSION, *record], separators=(",", ":")).encode()
    store.add_candidate(_key(type(record), key), data)


def _read(store: Store, key: Digest, kind: type[_Record], limit: int | None = None) -> Iterator[_Record]:
    """The stored records of one kind. Those that are damaged or of another version are passed over."""
    for data in store.candidates(_key(kind, key))[:limit]:
        with suppress(ValueError, TypeError, RecursionError):
            name, version, *fields = json.loads(data)
            if (name, version) == (_FORMATS[kind], _VERSION):
                yield checked(kind(*fields))


def _key(kind: type, key: Digest) -> Digest:
    return digest_bytes(f"{_FORMATS[kind]} {key}".encode())
