"""The result of one audit, before it is put into any format."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import NamedTuple

from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.model.errors import XtraceError
from xtrace.record.run import Run

FORMATS = ("text", "json", "sarif", "html")


class SystemFolder(NamedTuple):
    """A system or toolchain folder, and how many files the run read in it."""

    path: str
    files: int


class Trial(NamedTuple):
    """What --reproduce did about one factor."""

    factor: str
    varied: bool
    detail: str
    """How it was varied, or why it was not."""


@dataclass(repr=False)
class Report:
    """The findings of one audit, and what it left out of them."""

    run: Run
    findings: Sequence[Finding]
    """The gravest first."""
    known: Sequence[Finding] = ()
    """Those that the baseline holds."""
    allowed: int = 0
    """How many the allowlist took out."""
    system: Sequence[SystemFolder] = ()
    trials: Sequence[Trial] = ()

    def __repr__(self) -> str:
        return f"<Report on {list(self.run.context.action.argv)}: {self.counts_line}>"

    @property
    def counts(self) -> dict[Level, int]:
        counted = Counter(finding.level for finding in self.findings)
        return {level: counted[level] for level in Level}

    @property
    def passed(self) -> bool:
        return not self.run.returncode and not self.counts[Level.ERROR]

    @property
    def ending(self) -> str:
        status = self.run.returncode
        return f"died of signal {-status}" if status < 0 else f"failed with status {status}" if status else "succeeded"

    @property
    def counts_line(self) -> str:
        parts = [counted(count, level) for level, count in self.counts.items() if count] or ["no findings"]
        parts += [f"{len(self.known)} in the baseline"] if self.known else []
        parts += [f"{self.allowed} allowed"] if self.allowed else []
        return ", ".join(parts)

    def render(self, format: str = "text") -> str:
        if format not in FORMATS:
            raise XtraceError(f"the format {format!r} is none of {', '.join(FORMATS)}")
        text: str = import_module(f"xtrace.audit.formats.{format}").render(self)
        return text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
