"""What it means for two runs to give the same result, and where two results first differ."""

import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import zip_longest
from tempfile import TemporaryFile
from typing import BinaryIO

from blake3 import blake3

from xtrace.lookup.result import Result, StoredOutput
from xtrace.model.digest import Blob, Digest, Opener, digest_bytes
from xtrace.store.protocol import Store
from xtrace.trace.spool import read_frames

# Such as `in 0.42s`, `(12 ms)`, `duration_ms: 3.5` and `0m0.003s`. A bare `3s` may be anything, and must follow a word.
_DURATION = re.compile(
    rb"(?<![\w.])(?:\d+m ?)?(?:\d+\.\d+ ?(?:s|secs?|seconds?)|\d+(?:\.\d+)? ?(?:[mun]s|\xc2\xb5s|milliseconds?))(?!\w)"
    rb"|(?:(?<=\bin )|(?<=\btook )|(?<=\bafter ))\d+ ?(?:s|secs?|seconds?)(?!\w)"
    rb"|(?:(?<=duration_ms )|(?<=duration_ms: ))\d+(?:\.\d+)?"
)
# More printed text than this is data, and no report.
_REPORT_LIMIT = 8 << 20
_SHOWN_LIMIT = 64 << 20
_LINE_LIMIT, _EXCERPT = 1 << 16, 30
_STREAMS = {1: "stdout", 2: "stderr"}


def outcome_digest(result: Result, sources: Mapping[Blob, Opener]) -> Digest:
    """A digest that two results share if their files are equal, and their printed text is equal but for durations."""
    printed = result.printed
    if result.spool and result.spool.size <= _REPORT_LIMIT:
        with sources[result.spool]() as spool:
            printed = blake3(repr([_without_durations(spool, number) for number in _STREAMS]).encode()).hexdigest()
    # Whether the folder for an output had to be made first is no part of the result.
    folders = {os.path.dirname(output.path) for output in result.outputs}
    outputs = [(o.path, *_aspects(o).values()) for o in result.outputs if not (o.path in folders and o.mode)]
    return digest_bytes(repr([outputs, printed]).encode())


def differences(stored: Result, rerun: Result, *, printed_differs: bool) -> Iterator[str]:
    """Which parts differ, for the warnings of --verify."""
    old = {output.path: output for output in stored.outputs}
    new = {output.path: output for output in rerun.outputs}
    for path in sorted(old.keys() | new.keys()):
        if path not in old:
            yield f"{path} is written by the rerun but is not in the stored result"
        elif path not in new:
            yield f"{path} is in the stored result but is not written by the rerun"
        elif aspects := [name for name, value in _aspects(old[path]).items() if _aspects(new[path])[name] != value]:
            yield f"{path} differs in its {' and '.join(aspects)}"
    if stored.returncode != rerun.returncode:
        yield "the exit status differs"
    if printed_differs:
        yield "stdout or stderr differs"


def first_difference(stored: Result, rerun: Result, store: Store, sources: Mapping[Blob, Opener]) -> str:
    """Where two results first differ.

    With the text around it, if the store still has the earlier content. Raises StoreError and OSError.
    """
    old = {output.path: output.blob for output in stored.outputs}
    for path, blob in ((output.path, output.blob) for output in rerun.outputs):
        if blob and (earlier := old.get(path)) and earlier != blob:
            with _fetch(store, earlier) as before, sources[blob]() as after:
                return _first_line(path, before, after) if before.read(1) else f"{path} differs in its content"
    if summary := next(differences(stored, rerun, printed_differs=False), None):
        return summary
    with _fetch(store, stored.spool) as before, sources[rerun.spool]() if rerun.spool else io.BytesIO() as after:
        for number, name in _STREAMS.items():
            if (texts := [_without_durations(spool, number) for spool in (before, after)])[0] != texts[1]:
                return _first_line(name, *map(io.BytesIO, texts))
    return "stdout or stderr differs"


def _aspects(output: StoredOutput) -> dict[str, object]:
    return {
        "type": output.kind.value,
        "content": (output.blob, output.link),
        "mode": output.mode,
        "explicit mtime": output.times and output.times[1],
    }


def _without_durations(spool: BinaryIO, number: int) -> bytes:
    text = bytearray()
    for written_to, data in read_frames(spool):
        text += data if written_to == number and len(text) <= _SHOWN_LIMIT else b""
    return _DURATION.sub(b"<duration>", text)


def _fetch(store: Store, blob: Blob | None) -> BinaryIO:
    """A temporary file with a blob's content. It is empty if there is no such blob, or it is too large."""
    file = TemporaryFile()  # noqa: SIM115
    writer: Opener = partial(open, file.fileno(), "wb", closefd=False)  # type: ignore[assignment]
    if blob and blob.size <= _SHOWN_LIMIT and not store.get_blobs([(blob, writer)]):
        file.truncate(0)
    file.seek(0)
    return file


def _first_line(name: str, before: BinaryIO, after: BinaryIO) -> str:
    before.seek(0)
    offset, number = 0, 1
    for old, new in zip_longest(_lines(before), _lines(after), fillvalue=b""):
        if old != new:
            at = next(index for index, (one, other) in enumerate(zip_longest(old, new)) if one != other)
            if b"\0" in old + new:
                return f"{name} differs at byte {offset + at}: {old[at : at + 8].hex()}, then {new[at : at + 8].hex()}"
            excerpts = [line[max(0, at - _EXCERPT) : at + _EXCERPT].rstrip(b"\n") for line in (old, new)]
            shown = [repr(excerpt.decode(errors="backslashreplace")) for excerpt in excerpts]
            return f"{name} differs in line {number}: {shown[0]}, then {shown[1]}"
        offset, number = offset + len(old), number + old.endswith(b"\n")
    return f"{name} differs"


def _lines(file: BinaryIO) -> Iterable[bytes]:
    return iter(partial(file.readline, _LINE_LIMIT), b"")
