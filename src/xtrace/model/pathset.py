"""What a command depended on and what it left behind, without any content, and the --pathset format of that.

In the format, a byte of a file name that is not UTF-8 is written as an escape from \\udc80 to \\udcff.
"""

import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import repeat
from json.encoder import encode_basestring_ascii as quote
from stat import S_IFDIR, S_IFLNK, S_IFREG
from typing import BinaryIO, NamedTuple, TypeAlias, TypeVar

from xtrace.model import limits
from xtrace.model.action import path_text
from xtrace.model.document import (
    check_format,
    field,
    list_field,
    optional_field,
    parse_json,
    refuse_other_format,
    texts_field,
)
from xtrace.model.errors import XtraceError
from xtrace.model.roots import ROOT_NAME

FORMAT = "xtrace-pathset"
VERSION = 1
_BATCH_SIZE = 1000

_CANONICAL_PATH = re.compile(rf"/|(\$\{{{ROOT_NAME.pattern}\}}|(?=/))(/(?!\.\.?(/|\Z))[^/\0]+)*")

T = TypeVar("T")
K = TypeVar("K", bound=StrEnum)


class Kind(StrEnum):
    """What a command learned about a path: its content, existence, absence, members or link text."""

    READ = "read"
    PROBE = "probe"
    MISS = "miss"
    ENUMERATE = "enumerate"
    SYMLINK = "symlink"


_KIND_FIELDS = {kind: (f', "kind": "{kind}"', f', "kind": "{kind}", "stamped": true') for kind in Kind}


class Entry(NamedTuple):
    """One thing that the command learned about the state before it ran. The path is rooted and crosses no link."""

    path: str
    kind: Kind
    stamped: bool = False
    """The command may depend on the size and mtime of this regular file."""


PathsByKind: TypeAlias = dict[tuple[Kind, bool], list[str]]
"""The sorted paths of entries, by their kind and by whether they are stamped."""


class OutputKind(StrEnum):
    """What a command left at a path."""

    FILE = "file"
    DIRECTORY = "directory"
    SYMLINK = "symlink"
    DELETED = "deleted"


FILE_TYPES = {OutputKind.FILE: S_IFREG, OutputKind.DIRECTORY: S_IFDIR, OutputKind.SYMLINK: S_IFLNK}
FILES_AND_LINKS = (OutputKind.FILE, OutputKind.SYMLINK)


class Output(NamedTuple):
    """A rooted path that the command created, changed or removed."""

    path: str
    kind: OutputKind = OutputKind.FILE


@dataclass(frozen=True)
class Pathset:
    """The paths that a run depended on and changed. Both parts are sorted, so equal runs give equal pathsets."""

    entries: tuple[Entry, ...] = ()
    outputs: tuple[Output, ...] = ()
    located: bool = False
    """The command may depend on where the roots really are."""
    variables: tuple[str, ...] | None = None
    """The names of the variables that count, as model/variables.py spells them. None means all."""
    searches: tuple[str, ...] = ()
    """The programs that were sought along PATH, and the loader's cache if only the libraries sought there count."""

    def to_json(self) -> str:
        """The text that --pathset writes."""
        write_pathset(self, file := io.BytesIO())
        return file.getvalue().decode()

    @staticmethod
    def from_json(text: str | bytes) -> "Pathset":
        if not isinstance(text, str | bytes):
            raise XtraceError(f"from_json takes the text of a pathset, not {type(text).__name__}")
        return read_pathset(io.BytesIO(text.encode(errors="surrogatepass") if isinstance(text, str) else text))


def write_pathset(pathset: Pathset, file: BinaryIO) -> None:
    """Write a pathset as JSON, with one entry to a line so that `diff` and `grep` are of use."""
    located = ', "located": true' if pathset.located else ""
    file.write(f'{{"format": "{FORMAT}", "version": {VERSION}{located},\n'.encode())
    for name, texts in variable_fields(pathset).items():
        file.write(f' "{name}": [{", ".join(map(quote, texts))}],\n'.encode())
    _write_list(file, "entries", map(entries_json, batches(pathset.entries)))
    file.write(b",\n")
    _write_list(file, "outputs", (list(map(output_json, outputs)) for outputs in batches(pathset.outputs)))
    file.write(b"}\n")


def read_pathset(file: BinaryIO) -> Pathset:
    return pathset_of(read_document(file))


def read_document(file: BinaryIO) -> object:
    """The JSON of a pathset's file, which may hold more than the pathset."""
    data = limits.read_limited(file, limits.JSON_BYTES)
    refuse_other_format(data[:100], FORMAT)
    return parse_json(data)


def pathset_of(document: object) -> Pathset:
    check_format(document, FORMAT, VERSION)
    field(document, "entries", list)
    return Pathset(
        tuple(sorted(set(_parse_list(document, "entries", parse_entry)))),
        tuple(sorted(set(_parse_list(document, "outputs", parse_output)))),
        bool(optional_field(document, "located", bool)),
        *parse_variable_fields(document),
    )


def variable_fields(pathset: Pathset) -> dict[str, tuple[str, ...]]:
    if pathset.variables is None:
        return {}
    return {"variables": pathset.variables} | ({"searches": pathset.searches} if pathset.searches else {})


def parse_variable_fields(document: object) -> tuple[tuple[str, ...] | None, tuple[str, ...]]:
    if optional_field(document, "variables", list) is None:
        return None, ()
    variables, searches = (
        tuple(sorted({path_text(f'a name in "{key}"', name) for name in texts_field(document, key) if name}))
        for key in ("variables", "searches")
    )
    return variables, searches


def batches(items: Sequence[T]) -> Iterator[Sequence[T]]:
    return (items[start : start + _BATCH_SIZE] for start in range(0, len(items), _BATCH_SIZE))


def entries_json(entries: Iterable[Entry], further_fields: Iterable[str] | None = None) -> list[str]:
    pairs = zip(entries, repeat("") if further_fields is None else further_fields, strict=False)
    return [f'{{"path": {quote(path)}{_KIND_FIELDS[kind][stamped]}{more}}}' for (path, kind, stamped), more in pairs]


def output_json(output: Output) -> str:
    kind = "" if output.kind == OutputKind.FILE else f', "kind": "{output.kind}"'
    return f'{{"path": {quote(output.path)}{kind}}}'


def parse_entry(record: object) -> Entry:
    return Entry(_path(record), _kind(field(record, "kind", str), Kind), bool(optional_field(record, "stamped", bool)))


def parse_output(record: object) -> Output:
    kind = optional_field(record, "kind", str)
    return Output(_path(record), OutputKind.FILE if kind is None else _kind(kind, OutputKind))


def _write_list(file: BinaryIO, name: str, batches_of_items: Iterable[list[str]]) -> None:
    file.write(f' "{name}": ['.encode())
    for index, items in enumerate(batches_of_items):
        file.write(((",\n  " if index else "\n  ") + ",\n  ".join(items)).encode())
    file.write(b"\n ]")


def _parse_list(document: object, name: str, parse: Callable[[object], T]) -> list[T]:
    parsed: list[T] = []
    for record in list_field(document, name):
        try:
            parsed.append(parse(record))
        except XtraceError as error:
            raise XtraceError(f"{name}[{len(parsed)}]: {error}") from None
    return parsed


def _path(record: object) -> str:
    path = field(record, "path", str)
    if not _CANONICAL_PATH.fullmatch(path):
        raise XtraceError(f"{path[:200]!r} must start with / or ${{ROOT}}, and have no empty, '.' or '..' part")
    return path


def _kind(name: str, kinds: type[K]) -> K:
    try:
        return kinds(name)
    except ValueError:
        raise XtraceError(f"the kind {name[:40]!r} is none of {', '.join(kinds)}") from None
