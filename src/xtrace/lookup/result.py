"""A stored result: all that replay needs. It may come from a remote that lies, so reading it checks everything."""

import json
import re
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple, TypeVar

from xtrace.lookup.confirm.trials import Trial
from xtrace.lookup.key.facts import Facts
from xtrace.model.digest import Blob, Digest
from xtrace.model.document import checked
from xtrace.model.pathset import OutputKind
from xtrace.record.run import Lock

PRINTED = ""
"""Stands for stdout and stderr among the paths of outputs."""
_VERSION = 2
_SIZE_LIMIT = 256 << 20
_DIGEST = re.compile("[0-9a-f]{64}")
_CANONICAL_PATH = re.compile(r"(?=.)(\$\{[^}/\0]+\})?(/(?!\.\.?(/|\Z))[^/\0]+)*", re.DOTALL)
_T = TypeVar("_T")


class StoredOutput(NamedTuple):
    """One output of a stored result: its content, mode and times."""

    path: str
    kind: OutputKind
    mode: int = 0
    """The permission bits."""
    blob: Blob | None = None
    link: str = ""
    """A symlink's text. For a file without a blob: the output that it is a hard link to."""
    created_mode: int | None = None
    """Only if the command wrote into whatever file was there: the mode that it gave one that was not."""
    keeps_mode: bool = False
    """The command set no mode, so `mode` is only for a file that was not there."""
    mode_seen: int | None = None
    """The mode that the file had when the command, having opened it, looked."""
    turn: int = 0
    """Fresh mtimes are given in this order. Equal turns get equal times."""
    times: tuple[int, int] | None = None
    """The atime and mtime that the command set."""
    times_from: str = ""
    """The path whose times it inherits, as after `mv` or `chmod`."""
    sparse: bool = False


class Layout(StrEnum):
    """How a text changes with the length of a path in it."""

    TEXT = "text"
    GCC_DEPFILE = "gcc"
    CLANG_DEPFILE = "clang"


class RootedText(NamedTuple):
    """The parts of a result in which a replay exchanges the workspace's path for its own."""

    origin: str
    """The workspace of the stored run."""
    layouts: Mapping[str, Layout]
    """By the path of an output, or PRINTED."""
    outcome: Digest
    """Of the result without that path, by which runs in two checkouts are compared."""
    drawn_names: Sequence[str] = ()
    """Those of the stored run, which a replay exchanges too."""


class Relaxation(NamedTuple):
    """Says that a result is served in other circumstances than those of its run, and on what evidence."""

    key: Digest
    """Of the command and its code."""
    outcome: Digest
    carried: Sequence[str]
    """The circumstances that only runs with other inputs have shown not to matter."""


class Result(NamedTuple):
    """What a run left behind and printed, as the store keeps it under a strong fingerprint."""

    outputs: tuple[StoredOutput, ...]
    temporaries: tuple[str, ...]
    """Paths that the command made and removed."""
    spool: Blob | None
    printed: Digest
    """A digest of stdout and stderr. Unlike the spool, it does not depend on how the writes were split."""
    facts: Facts
    duration_ns: int
    used_null: bool = False
    """What the command did holds only while its stdin is truly empty."""
    locks: tuple[Lock, ...] = ()
    trial: Trial | None = None
    """Its run as a trial, unless the result depends on neither the time nor chance."""
    rooted_text: RootedText | None = None
    returncode: int = 0
    """Only a step that compiles or links is stored with another status than 0."""
    relaxation: Relaxation | None = None
    files: Digest = ""
    """Its strong fingerprint without the variables, which `xtrace affected` does not have."""

    @property
    def blobs(self) -> tuple[Blob, ...]:
        return tuple(dict.fromkeys(filter(None, [self.spool, *(output.blob for output in self.outputs)])))


def encode_result(result: Result) -> bytes:
    return json.dumps(["xtrace-result", _VERSION, *result], separators=(",", ":")).encode()


def decode_result(data: bytes) -> Result:
    """Parse a stored result. Raises ValueError for data that is damaged or of another version."""
    _require(len(data) <= _SIZE_LIMIT)
    try:
        name, version, outputs, temporaries, spool, printed, facts, duration, *later = json.loads(data)
        _require(name == "xtrace-result" and version in (1, _VERSION))
        used_null, locks, trial, text, status, *relaxed = (
            later if version == _VERSION else (later == [True], [], None, None, 0)
        )
        result = Result(
            tuple(map(_output, outputs)),
            tuple(map(checked_path, temporaries)),
            checked_blob(spool),
            _name(printed),
            Facts(_number(facts, Facts.UNKNOWN + 1)),
            _number(duration),
            _typed(used_null, bool),
            tuple(Lock(checked_path(path), _typed(is_name, bool)) for path, is_name in locks),
            None if trial is None else checked(Trial(*trial)),
            None if text is None else _rooted_text(*text),
            _number(status, 256),
            checked(Relaxation(*relaxed[0])) if any(relaxed[:1]) else None,
            _name(relaxed[1]) if relaxed[1:] else "",
        )
    except (TypeError, RecursionError) as error:
        raise ValueError("a malformed result") from error
    _check_consistent(result.outputs)
    return result


def _output(fields: list[object]) -> StoredOutput:
    path, kind, mode, blob, link, created_mode, keeps_mode, mode_seen, turn, times, times_from, *sparse = fields
    return StoredOutput(
        checked_path(path),
        OutputKind(_typed(kind, str)),
        _number(mode, 0o10000),
        checked_blob(blob),
        _name(link),
        _optional_mode(created_mode),
        _typed(keeps_mode, bool),
        _optional_mode(mode_seen),
        _number(turn),
        _times(times),
        "" if times_from == "" else checked_path(times_from),
        sparse == [True],
    )


def _rooted_text(origin: object, layouts: object, outcome: object, names: object) -> RootedText:
    by_path = {_name(path): Layout(layout) for path, layout in _typed(layouts, dict).items()}
    return RootedText(checked_path(origin), by_path, _name(outcome), tuple(map(_name, _typed(names, list))))


def _check_consistent(outputs: tuple[StoredOutput, ...]) -> None:
    by_path = {output.path: output for output in outputs}
    _require(list(by_path) == sorted(output.path for output in outputs))
    for output in outputs:
        if output.kind == OutputKind.FILE:
            original = by_path.get(output.link) if output.link else output
            _require(original is not None and original.blob is not None and bool(output.link) != bool(output.blob))
        else:
            _require(output.blob is None and bool(output.link) == (output.kind == OutputKind.SYMLINK))


def checked_blob(value: object) -> Blob | None:
    if value is None:
        return None
    digest, size = _typed(value, list)
    _require(bool(_DIGEST.fullmatch(digest)))
    return Blob(digest, _number(size))


def _optional_mode(value: object) -> int | None:
    return None if value is None else _number(value, 0o10000)


def _times(value: object) -> tuple[int, int] | None:
    if value is None:
        return None
    atime, mtime = (_typed(time, int) for time in _typed(value, list))
    _require(max(abs(atime), abs(mtime)) < 1 << 80)
    return atime, mtime


def checked_path(value: object) -> str:
    path = _name(value)
    _require(bool(_CANONICAL_PATH.fullmatch(path)))
    return path


def _name(value: object) -> str:
    name = _typed(value, str)
    _require(b"\0" not in name.encode(errors="surrogateescape"))
    return name


def _number(value: object, limit: int = 1 << 63) -> int:
    number = _typed(value, int)
    _require(0 <= number < limit)
    return number


def _typed(value: object, kind: type[_T]) -> _T:
    if not isinstance(value, kind):
        raise TypeError(f"expected {kind.__name__}")
    return value


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("a malformed result")
