"""Every rule of the audit. The table in docs/audit-reference.md is checked against this one."""

from enum import StrEnum
from typing import NamedTuple


class Level(StrEnum):
    """How grave a finding is. Only an error fails the audit."""

    ERROR = "error"
    WARNING = "warning"
    NOTE = "note"


class AuditRule(NamedTuple):
    """One kind of finding that the audit can report."""

    name: str
    level: Level
    """That of its findings, unless a check has cause to lower or raise one."""
    summary: str


_ROWS = (
    # Against declarations.
    AuditRule("undeclared-read", Level.ERROR, "The command read or ran a file that is not a declared input."),
    AuditRule(
        "undeclared-write", Level.ERROR, "The command made, changed or removed a file that is not a declared output."
    ),
    AuditRule("undeclared-probe", Level.ERROR, "The command tested for a file that is not a declared input."),
    AuditRule("undeclared-enumeration", Level.WARNING, "The command listed a folder whose members are not declared."),
    AuditRule("missing-output", Level.ERROR, "A declared output was not written."),
    AuditRule("unused-input", Level.WARNING, "A declared input was not used."),
    AuditRule("input-modified", Level.ERROR, "The command changed or removed a declared input."),
    # Against a build tool's graph.
    AuditRule("missing-dependency", Level.ERROR, "A step used a file that the build's graph does not lead to."),
    AuditRule("double-write", Level.ERROR, "Two steps changed one file, and neither waits for the other."),
    AuditRule(
        "read-write-race", Level.ERROR, "One step read a file that another changed, and neither waits for the other."
    ),
    AuditRule("write-after-miss", Level.ERROR, "A step looked for a file that another made, and does not wait for it."),
    # Against a task runner's settings.
    AuditRule("unhashed-input", Level.ERROR, "A task used a file that its runner does not hash for it."),
    AuditRule("unhashed-variable", Level.ERROR, "A task used a variable that its runner does not hash for it."),
    AuditRule("unrestored-output", Level.ERROR, "A task wrote a file that its runner would not restore on a hit."),
    # What the command reached.
    AuditRule("network", Level.ERROR, "The command used the network, or a local server's socket."),
    AuditRule("home-access", Level.WARNING, "The command used a file in the home folder."),
    AuditRule("random", Level.WARNING, "The command read random bytes, or ran a program that deals in chance."),
    # What its outputs hold.
    AuditRule("absolute-path", Level.WARNING, "An output holds the path of the checkout or the home folder."),
    AuditRule("timestamp", Level.WARNING, "An output holds the time of the run or of the checkout."),
    AuditRule("timezone", Level.WARNING, "An output holds the time zone, or local times."),
    AuditRule("hostname", Level.WARNING, "An output holds the name of this machine."),
    AuditRule("user", Level.WARNING, "An output holds the name or number of the user."),
    AuditRule("libc-version", Level.WARNING, "An output holds the version of this machine's C library."),
    AuditRule("non-reproducible", Level.ERROR, "An output was different when the command was run again."),
    # About the audit and the cache.
    AuditRule("uncacheable", Level.NOTE, "Something else keeps the run out of the cache."),
    AuditRule("unchecked", Level.WARNING, "A part of the audit could not be done."),
)
RULES = {rule.name: rule for rule in _ROWS}
