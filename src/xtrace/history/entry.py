"""What the history knows of a run without loading its processes and accesses."""

import json
from collections.abc import Sequence
from typing import NamedTuple

FORMAT = "xtrace-history"
VERSION = 1


class Result(NamedTuple):
    """What xtrace did with a command."""

    outcome: str = "traced"
    reason: str = ""
    weak: str | None = None
    strong: str | None = None
    candidates: int = 0


class Entry(NamedTuple):
    id: str
    argv: Sequence[str]
    cwd: str
    workspace: str
    returncode: int
    started_ns: int
    ended_ns: int
    result: Result
    explanation: str = ""
    """For `xtrace explain`; opaque here."""

    def encode(self) -> bytes:
        fields = {"format": FORMAT, "version": VERSION, **self._asdict(), "result": self.result._asdict()}
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes) -> "Entry | None":
        """None if it is damaged, or of another version."""
        try:
            fields = json.loads(data)
            if (fields["format"], fields["version"]) != (FORMAT, VERSION):
                return None
            fields["result"] = Result(*[fields["result"][name] for name in Result._fields])
            return cls(*[fields[name] for name in cls._fields])
        except (ValueError, KeyError, TypeError, RecursionError):
            return None
