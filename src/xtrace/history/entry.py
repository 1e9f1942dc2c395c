"""What the history knows of a run without loading its processes and accesses."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from xtrace.model.document import checked, is_word
from xtrace.model.timeline import duration

FORMAT = "xtrace-history"
VERSION = 1

_OPTIONAL = ("steps", "priming", "remote_hits", "saved_ns")


class RunResult(NamedTuple):
    """What xtrace did with a command."""

    outcome: str = "traced"
    reason: str = ""
    weak: str | None = None
    strong: str | None = None
    candidates: int = 0
    steps: Mapping[str, int] | None = None
    """How the steps of a build fared."""
    priming: Mapping[str, object] | None = None
    """How its speculative actions fared."""
    remote_hits: int | None = None
    """How many of its steps hit in a remote. A command without steps counts as one."""
    saved_ns: int | None = None
    """How much longer what hit takes when it runs, summed over steps."""

    def fields(self) -> dict[str, object]:
        return {name: value for name, value in self._asdict().items() if value is not None or name not in _OPTIONAL}

    @property
    def has_steps(self) -> bool:
        """Was it a build with steps of its own? One that started none counts as a step itself."""
        return bool(self.steps and (self.steps["total"] > 1 or (self.steps["hit"] and self.outcome != "hit")))

    @property
    def hit_remark(self) -> str:
        """Where the result of a command without steps came from, and what that saved."""
        remarks = ["from a remote"] * bool(self.remote_hits)
        remarks += [f"saving {duration(self.saved_ns)}"] if self.saved_ns else []
        return "" if self.has_steps else ", ".join(remarks)

    @property
    def gain(self) -> str:
        """A line such as `5 of 6 steps hit (2 local, 3 remote), saving 1.2 s of work`. Empty if it was no build."""
        if not self.steps:
            return ""
        total, hit, remote = self.steps["total"], self.steps["hit"], self.remote_hits or 0
        sources = [f"{hit - remote} local, {remote} remote"] if remote else []
        sources += [f"{self.steps['primed']} primed"] if self.priming else []
        text = f"{hit} of {total} step{'s' * (total != 1)} hit" + (f" ({', '.join(sources)})" if sources else "")
        return f"{text}, saving {duration(self.saved_ns)} of work" if self.saved_ns else text


class HistoryEntry(NamedTuple):
    """The summary of one run in the history."""

    id: str
    argv: Sequence[str]
    cwd: str
    workspace: str
    returncode: int
    started_ns: int
    ended_ns: int
    result: RunResult
    explanation: str = ""
    """For `xtrace explain`; opaque here."""

    def encode(self) -> bytes:
        fields = {"format": FORMAT, "version": VERSION, **self._asdict(), "result": self.result.fields()}
        return json.dumps(fields).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes) -> "HistoryEntry | None":
        """The entry in a line of JSON. None if it is damaged, or of another version."""
        try:
            fields = json.loads(data)
            if (fields["format"], fields["version"]) != (FORMAT, VERSION):
                return None
            fields["result"] = RunResult(
                **{name: fields["result"][name] for name in RunResult._fields if name in fields["result"]}
            )
            entry = checked(cls(*[fields[name] for name in cls._fields]))
            return entry if _is_sound(entry) else None
        except (ValueError, KeyError, TypeError, RecursionError):
            return None


def _is_sound(entry: HistoryEntry) -> bool:
    steps = entry.result.steps
    has_counts = steps is None or steps.keys() >= {"total", "hit", "primed"}
    return bool(entry.argv) and is_word(entry.id) and is_word(entry.result.outcome) and has_counts
