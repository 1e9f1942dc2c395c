"""What the audit reports: one finding, and how findings are identified and ranked."""

from dataclasses import dataclass
from typing import NamedTuple

from xtrace.audit.rules import RULES, Level

_LEVEL_RANKS = {level: rank for rank, level in enumerate(Level)}
_RULE_RANKS = {name: rank for rank, name in enumerate(RULES)}


class BuildTarget(NamedTuple):
    """A target of make or ninja, with the rooted path of the file that has its rule, and the line there."""

    name: str
    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.name} at {self.file}:{self.line}"


@dataclass(frozen=True)
class Finding:
    """One violation of one rule, with the advice that fixes it."""

    rule: str
    level: Level
    path: str
    """Rooted. For `network` it is the address, and it is empty where no file is concerned."""
    message: str
    fix: str
    process: int | None = None
    """An index into `Run.processes`."""
    chain: tuple[str, ...] = ()
    """The programs from the command down to that process."""
    member: str = ""
    """The place inside an archive or object file."""
    factor: str | None = None
    """For `non-reproducible`: what the output depends on. None if equal runs differ."""
    target: str = ""
    """For the rules on a build's graph: the step or task at fault."""
    file: str = ""
    """The rooted path of the file that defines that step, if it is known. `line` is the place in it."""
    line: int = 1
    within: BuildTarget | None = None
    """For the other rules: the target whose recipe ran the process. It is no part of the identity."""

    @property
    def identity(self) -> tuple[str, str, str, str]:
        """What makes it the same finding in another run or checkout."""
        host, colon, port = self.path.rpartition(":")
        # A test's server gets another port each time.
        is_loopback = self.rule == "network" and colon and port.isdigit() and host.startswith(("127.", "[::1]"))
        return self.rule, host if is_loopback else self.path, self.factor or "", self.target

    @property
    def rank(self) -> tuple[int, int, str]:
        return _LEVEL_RANKS[self.level], _RULE_RANKS[self.rule], self.path
