"""The table of subcommands. Each has a module in commands/, which is imported when it is used.

A module may define `add_arguments(parser)` for its options. One that runs no command defines `main(call) -> int`, which
prints to sys.stdout.

One that runs the command after `--` is served by the driver's handlers instead. It may wrap them, by defining
`command_start(call)` or `command_end(call)`. Those run in a server, so they print nothing, and they take the folder,
environment and settings from the call alone. `watch` is the exception: the launcher hands it to `main`.
"""

import importlib
from types import ModuleType
from typing import NamedTuple


class Subcommand(NamedTuple):
    """One row of the table of subcommands."""

    name: str
    module: str
    summary: str
    example: str
    takes_command: bool = False
    """It needs `-- CMD...`."""
    may_take_command: bool = False
    reads_settings: bool = True
    """False for those that must work when the settings are broken."""

    def load(self) -> ModuleType:
        return importlib.import_module(f"xtrace.cli.commands.{self.module}")


_ROWS = (
    Subcommand("run", "run", "run, trace and record a command", "xtrace --cache -- gcc -c a.c", takes_command=True),
    Subcommand("build", "build", "cache a build and each of its steps", "xtrace build -- make -j8", takes_command=True),
    Subcommand("watch", "watch", "rerun a command when its inputs change", "xtrace watch -- make", takes_command=True),
    Subcommand(
        "confirm",
        "confirm",
        "rerun a command in copies, so that it hits from now on",
        "xtrace confirm -- npm test",
        takes_command=True,
    ),
    Subcommand("show", "show", "show what a recorded run did", "xtrace show --tree --kind miss --path '*.h'"),
    Subcommand("explain", "explain", "say why a run missed the cache", "xtrace explain"),
    Subcommand("affected", "affected", "list the steps and outputs that a change reaches", "xtrace affected a.h"),
    Subcommand(
        "fingerprint",
        "fingerprint",
        "print a command's fingerprints, for a cache of your own",
        "xtrace fingerprint --pathset a.json -- gcc -c a.c",
        takes_command=True,
    ),
    Subcommand("export", "export", "write a recorded run for another tool", "xtrace export --format compile-commands"),
    Subcommand(
        "import",
        "import_",
        "tell the cache a command's inputs, from a --pathset file",
        "xtrace import a.json",
        may_take_command=True,
    ),
    Subcommand("audit", "audit", "find why a command is unsafe to cache", "xtrace audit -- make", takes_command=True),
    Subcommand("init", "init", "write a first xtrace.toml from one run", "xtrace init -- make", takes_command=True),
    Subcommand("image", "image", "make and manage root file systems for --image", "xtrace image build gcc"),
    Subcommand("cache", "cache", "inspect, trim or empty the store; finish uploads", "xtrace cache stats"),
    Subcommand("server", "server", "show or stop the resident server", "xtrace server status", reads_settings=False),
    Subcommand(
        "doctor", "doctor", "check what works on this machine, and say why not", "xtrace doctor", reads_settings=False
    ),
    Subcommand(
        "completion",
        "completion",
        "print a shell completion script",
        'eval "$(xtrace completion bash)"',
        reads_settings=False,
    ),
)
SUBCOMMANDS = {row.name: row for row in _ROWS}
