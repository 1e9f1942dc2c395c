"""What is carried from a command's start to its steps and its end. The server keeps nothing, so the launcher does."""

import json
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from xtrace.model.context import find_roots, find_workspace
from xtrace.model.roots import WORKSPACE
from xtrace.server.wire import Request
from xtrace.settings.files import SettingsFile, find_files
from xtrace.settings.layers import load_settings
from xtrace.settings.table import Settings


class Configuration(NamedTuple):
    """The settings files and the roots. They are read once, before the command, which may change them."""

    files: tuple[SettingsFile, ...]
    roots: Mapping[str, str]

    @classmethod
    def find(cls, request: Request, options: Namespace) -> tuple["Configuration", Settings]:
        workspace = find_workspace(request.cwd)
        files = find_files(workspace, request.env) if request.cwd else ()
        settings = load_settings(options.setting_flags, request.env, files, request.cwd)
        named = dict(settings.roots)
        roots = find_roots(request.cwd, named).folders if named else {WORKSPACE: workspace}
        return cls(files, roots), settings


@dataclass
class CommandState:
    """What the server must remember of a command. The launcher sends it back with each later request."""

    configuration: Configuration
    miss: str = ""
    """The `Miss.state` of the lookup. It is empty if there was no lookup, and then the run is not stored."""
    sandbox_folder: str = ""
    priming_folder: str = ""
    warnings: list[str] = field(default_factory=list)
    """The warnings that the user has seen already."""
    lookup_ns: int = 0
    """How long the lookup took, or 0 if it was not timed."""
    untraced_since_ns: int = 0
    """When the command began, if it runs untraced since that is faster than its lookup."""
    summary_file: tuple[int, int] = (0, 0)
    """The device and inode of a build's file of summaries."""

    def pack(self) -> str:
        return json.dumps(list(vars(self).values()))

    @classmethod
    def unpack(cls, packed: str) -> "CommandState":
        (files, roots), *rest = json.loads(packed)
        return cls(Configuration(tuple(SettingsFile(*file) for file in files), roots), *rest)
