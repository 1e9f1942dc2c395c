"""Every rule of the audit. The table in docs/audit.md is checked against this one."""

from enum import StrEnum
from typing import NamedTuple


class Level(StrEnum):
    ERROR = "error"
    WARNING = "warning"
    NOTE = "note"


class Rule(NamedTuple):
    name: str
    level: Level
    """That of its findings, unless a check has cause to lower or raise one."""
    summary: str


_ROWS = (
    # Against declarations.
    Rule("undeclared-read", Level.ERROR, "The command read or ran a file that is not a declared input."),
    Rule("undeclared-write", Level.ERROR, "The command made, changed or removed a file that is not a declared output."),
    Rule("undeclared-probe", Level.ERROR, "The command tested for a file that is not a declared input."),
    Rule("undeclared-enumeration", Level.WARNING, "The command listed a folder whose members are not declared."),
    Rule("missing-output", Level.ERROR, "A declared output was not written."),
    Rule("unused-input", Level.WARNING, "A declared input was not used."),
    Rule("input-modified", Level.ERROR, "The command changed or removed a declared input."),
    # Against a build tool's graph.
    Rule("missing-dependency", Level.ERROR, "A step used a file that the build's graph does not lead to."),
    Rule("double-write", Level.ERROR, "Two steps changed one file, and neither waits for the other."),
    Rule("read-write-race", Level.ERROR, "One step read a file that another changed, and neither waits for the other."),
    Rule("write-after-miss", Level.ERROR, "A step looked for a file that another made, and does not wait for it."),
    # What the command reached.
    Rule("network", Level.ERROR, "The command used the network, or a local server's socket."),
    Rule("home-access", Level.WARNING, "The command used a file in the home folder."),
    Rule("random", Level.WARNING, "The command read random bytes, or ran a program that deals in chance."),
    # What its outputs hold.
    Rule("absolute-path", Level.WARNING, "An output holds the path of the checkout or the home folder."),
    Rule("timestamp", Level.WARNING, "An output holds the time of the run or of the checkout."),
    Rule("timezone", Level.WARNING, "An output holds the time zone, or local times."),
    Rule("hostname", Level.WARNING, "An output holds the name of this machine."),
    Rule("user", Level.WARNING, "An output holds the name or number of the user."),
    Rule("libc-version", Level.WARNING, "An output holds the version of this machine's C library."),
    Rule("non-reproducible", Level.ERROR, "An output was different when the command was run again."),
    # About the audit and the cache.
    Rule("uncacheable", Level.NOTE, "Something else keeps the run out of the cache."),
    Rule("unchecked", Level.WARNING, "A part of the audit could not be done."),
)
RULES = {rule.name: rule for rule in _ROWS}
