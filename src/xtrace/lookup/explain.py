"""Why a run missed. Each cached run leaves a small explanation in the history; they are compared only on request."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from difflib import SequenceMatcher
from functools import lru_cache
from typing import NamedTuple

from blake3 import blake3

from xtrace.lookup.key.relocation import readable
from xtrace.lookup.key.weak import WeakKey
from xtrace.model.document import checked

_VERSION = 1
_SECRET_SIZE = 32


class Explanation(NamedTuple):
    """The parts of one run's weak fingerprint and the cause of its miss, as the history keeps them."""

    phase: str
    """The phase that missed: "weak" or "strong". Empty for a hit, or when no lookup was wanted."""
    changes: Sequence[str]
    """For the strong phase: what differed from the closest stored run."""
    weak: str
    arguments: Sequence[str]
    environment: Mapping[str, str]
    secret_id: str
    """These two are empty, except in what earlier releases stored."""
    inputs: Mapping[str, str]
    settings: Mapping[str, str]
    confirmation: str = ""
    """Lines on whether the result is served yet, and if not, why not and what to do."""
    obstacles: Sequence[str] = ()
    """All that kept the run from being stored, each as its reason, a colon and a detail."""

    @classmethod
    def of(cls, key: WeakKey, phase: str = "", changes: Sequence[str] = ()) -> "Explanation":
        inputs = {path: pin[:16] for path, pin in key.inputs.items()}
        settings = {name: value for name, value in key.settings.items() if value}
        return cls(phase, changes, key.weak, key.arguments, {}, "", inputs, settings)

    def encode(self) -> str:
        return json.dumps([_VERSION, *self], separators=(",", ":"))

    @classmethod
    def decode(cls, text: str) -> "Explanation | None":
        with suppress(ValueError, TypeError, RecursionError):
            version, *fields = json.loads(text)
            if version == _VERSION and (explanation := checked(cls(*fields))).arguments:
                return explanation
        return None


def nearest(run: Explanation, earlier: Mapping[str, Explanation]) -> str | None:
    """The name of the earlier run that this one was most likely meant to repeat. Of equals, the first wins."""
    scores = {name: (_likeness(run, other), other.weak == run.weak) for name, other in earlier.items()}
    return max((name for name in scores if scores[name][0]), key=scores.__getitem__, default=None)


def key_differences(old: Explanation, new: Explanation) -> Iterator[str]:
    yield from _argument_differences(list(map(readable, old.arguments)), list(map(readable, new.arguments)))
    for path, verb in _differing(old.inputs, new.inputs, ("is new", "is gone", "changed")):
        yield f"the declared input {path} {verb}"
    for name in sorted(old.settings.keys() | new.settings.keys()):
        before, after = (run.settings.get(name, "empty") for run in (old, new))
        if before != after:
            yield f"the {name} changed from {before} to {after}"


def hash_values(values: Mapping[str, str], secret_path: str) -> Mapping[str, str]:
    return _hash_values(tuple(values.items()), _secret(secret_path))


def variable_differences(old: Mapping[str, str], new: Mapping[str, str]) -> Iterator[str]:
    """A sentence for each variable or search that differs.

    A search's key has several words, and a variable's has one.
    """
    for name, verb in _differing(old, new, ("is now set", "is no longer set", "changed")):
        yield f"{name} changed" if " " in name else f"the variable {name} {verb}"


def _likeness(run: Explanation, other: Explanation) -> float:
    """A score for how alike two command lines are.

    It is zero unless the program and its job, or all of the other arguments, are the same. Operands count for more than
    options.
    """
    (program, *ours), (other_program, *theirs) = run.arguments, other.arguments
    same_program = os.path.basename(program) == os.path.basename(other_program)
    if not (_is_same_job(ours, theirs) if same_program else ours and ours == theirs):
        return 0
    shared, either = set(ours) & set(theirs), set(ours) | set(theirs)
    overlap = (1 + sum(map(_weight, shared))) / (1 + sum(map(_weight, either)))
    same_folder = run.settings.get("working directory") == other.settings.get("working directory")
    return overlap + 0.01 * same_program + 0.01 * same_folder


def _is_same_job(ours: list[str], theirs: list[str]) -> bool:
    """Do two lists of arguments ask a program for the same job?

    The first argument often chooses the job, as in `go vet` or `cmake --build`, but may be just one more option.
    """
    if ours[:1] == theirs[:1] or not (ours and theirs):
        return True
    if ours[0].startswith("-") and theirs[0].startswith("-"):
        return ours[1:] == theirs[1:] or any(word.startswith("-") for word in set(ours) & set(theirs))
    return ours[0] in theirs[1:] or theirs[0] in ours[1:]


def _weight(argument: str) -> int:
    return 1 if argument.startswith("-") else 10


def _argument_differences(old: list[str], new: list[str]) -> Iterator[str]:
    for tag, old_start, old_end, start, end in SequenceMatcher(None, old, new).get_opcodes():
        before, after = " ".join(old[old_start:old_end]), " ".join(new[start:end])
        if tag == "replace":
            yield f"argument {start} changed from '{before}' to '{after}'"
        elif tag == "insert":
            yield f"argument {start} is new: '{after}'"
        elif tag == "delete":
            yield f"argument {old_start} is gone: '{before}'"


def _differing(
    old: Mapping[str, str], new: Mapping[str, str], verbs: tuple[str, str, str]
) -> Iterator[tuple[str, str]]:
    added, removed, changed = verbs
    for name in sorted(old.keys() | new.keys()):
        if old.get(name) != new.get(name):
            yield name, added if name not in old else removed if name not in new else changed


@lru_cache(maxsize=16)
def _hash_values(variables: tuple[tuple[str, str], ...], secret: bytes) -> Mapping[str, str]:
    return {name: _keyed_hash(f"{name}={value}", secret) for name, value in variables}


def _keyed_hash(text: str, secret: bytes) -> str:
    return blake3(os.fsencode(text), key=secret).hexdigest(5)


def _secret(path: str) -> bytes:
    """The key for hashing values, lest a short one be guessed from its hash. It never leaves the store's folder."""
    with suppress(OSError), open(os.open(path, os.O_RDWR | os.O_CREAT | os.O_APPEND, 0o600), "r+b", 0) as file:
        # Appending makes a race harmless: everyone reads the bytes that came first.
        if len(secret := os.pread(file.fileno(), _SECRET_SIZE, 0)) < _SECRET_SIZE:
            file.write(os.urandom(_SECRET_SIZE))
            secret = os.pread(file.fileno(), _SECRET_SIZE, 0)
        if len(secret) == _SECRET_SIZE:
            return secret
    return os.urandom(_SECRET_SIZE)
