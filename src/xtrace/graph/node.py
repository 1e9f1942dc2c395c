"""What is kept of one run of a task. The first character of a key says what it names."""

import json
import os
from collections.abc import Sequence
from typing import NamedTuple

from blake3 import blake3

from xtrace.graph.marking import Edge
from xtrace.lookup.result import checked_blob, decode_result
from xtrace.model.digest import Blob

VERSION = 1

TASK = "T"
"""Followed by the task's name and arguments, so that an edge is enough to rerun it."""
ANONYMOUS = "A"
CODE = "K"
COMMAND = "C"
VARIABLE = "V"
VARIABLE_NAMES = "E"
LOCATION = "L"
"""Where the roots really are."""
# Lower-case letters are queries about files.

NEEDS_CALLER = 1
"""The hint of an edge to a task that was given an argument which is not in its key."""


to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode
_parse_json = json.JSONDecoder().raw_decode


class TaskNode(NamedTuple):
    """One run of a task: its dependencies, its value and its outputs."""

    edges: Sequence[Edge]
    fingerprint: str
    value: str = ""
    """Encoded. Empty if it is in a blob, or was not kept."""
    value_blob: tuple[str, int] | None = None
    outputs: str = ""
    """An encoded result, as the cache keeps for a command. Empty if the task left no file."""
    foreign: bool = False
    """It came from a remote, now or earlier."""

    @property
    def blobs(self) -> tuple[Blob, ...]:
        of_outputs = decode_result(self.outputs.encode()).blobs if self.outputs else ()
        return (Blob(*self.value_blob), *of_outputs) if self.value_blob else of_outputs


def fingerprint_of(text: str) -> str:
    return blake3(text.encode(errors="surrogatepass")).hexdigest(16)


def encode_node(node: TaskNode) -> bytes:
    return to_json(node).encode()


def decode_own_node(data: bytes) -> TaskNode:
    """Decode a node without checks, for data that this machine wrote and whose checksum is right."""
    return TaskNode(*_parse_json(data.decode())[0])


def decode_foreign_node(data: bytes) -> TaskNode | None:
    """Decode a remote's node, or give None if it is malformed.

    Its hints are dropped, as another machine's stamps mean nothing here.
    """
    try:
        match json.loads(data):
            case [list(edges), str(fingerprint), str(value), blob, str(outputs), _]:
                checked_blob(blob)
                if outputs:
                    decode_result(outputs.encode())
                return TaskNode(
                    [_foreign_edge(edge) for edge in edges], fingerprint, value, blob, outputs, foreign=True
                )
    except (ValueError, TypeError, RecursionError):
        pass
    return None


def without_stamps(edge: Edge) -> Edge:
    key, fingerprint, hint = edge
    return key, fingerprint, hint if key[0] == TASK else 0


def _foreign_edge(edge: object) -> Edge:
    match edge:
        case [str(key), str(fingerprint), int(hint)] if key:
            return without_stamps((key, fingerprint, hint))
    raise ValueError("a malformed edge")


def variable_edge(name: str | bytes) -> Edge:
    """An edge to a variable's present value. It holds only a hash of that."""
    text = os.fsdecode(name)
    return VARIABLE + text, fingerprint_of(repr((text, os.environ.get(text)))), 0


def names_edge() -> Edge:
    return VARIABLE_NAMES, fingerprint_of(repr(sorted(os.environ))), 0
