"""The table of settings. A field here is a key of xtrace.toml, an XTRACE_* variable and a row of docs/settings.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import NamedTuple, TypeVar

from xtrace.settings import kinds
from xtrace.settings.elements import ELEMENTS, Element

T = TypeVar("T")
VARIABLE_PREFIX = "XTRACE_"


class SettingFlag(NamedTuple):
    """A command-line flag that stands for a setting."""

    spelling: str
    """As in the help: "-i --input GLOB"."""
    help: str
    value: str | None = None
    """What a flag without an argument stands for."""


def row(default: T, kind: kinds.ValueKind, *flags: SettingFlag) -> T:
    return field(default=default, metadata={"kind": kind, "flags": flags})


CACHE_FLAGS = (
    SettingFlag("--cache", "look up first, replay on a hit, store on a miss", "true"),
    SettingFlag("--no-cache", "run the command even if a setting turns the cache on", "false"),
)
MODE_FLAGS = (
    SettingFlag("--read-only", "use the cache, but store nothing", "read-only"),
    SettingFlag("--recache", "run the command and replace its stored result", "recache"),
    SettingFlag("--verify", "rerun a hit and report any difference", "verify"),
)


@dataclass(frozen=True)
class Settings:
    """The value of every setting, once flags, variables and files are merged."""

    dir: str = row("", kinds.FOLDER)
    cache: bool = row(False, kinds.SWITCH, *CACHE_FLAGS)
    cache_mode: str = row("read-write", kinds.choice("read-write", "read-only", "recache", "verify"), *MODE_FLAGS)
    trust: bool = row(False, kinds.SWITCH, SettingFlag("--trust", "serve results without confirming them", "true"))
    cache_size: int = row(5 * 1000**3, kinds.BYTES)
    pathset_threshold: int = row(5, kinds.whole_number(1))
    commonality: float = row(0.4, kinds.FRACTION)
    remote: tuple[str, ...] = row((), kinds.URLS, SettingFlag("--remote URL", "also use this remote store, or folder"))
    remote_read_only: bool = row(False, kinds.SWITCH, SettingFlag("--remote-read-only", "upload nothing", "true"))
    remote_timeout: float = row(2.0, kinds.SECONDS)
    remote_token: str = row("", kinds.SECRET)
    remote_headers: tuple[tuple[str, str], ...] = row((), kinds.HEADERS)
    remote_ca_file: str = row("", kinds.FILE)
    remote_client_cert: str = row("", kinds.FILE)
    remote_client_key: str = row("", kinds.FILE)
    cache_level: str = row(
        "both", kinds.choice("both", "local"), SettingFlag("--cache-level LEVEL", "local: use no remote")
    )
    inputs: tuple[str, ...] = row((), kinds.GLOBS, SettingFlag("-i --input GLOB", "declare inputs"))
    outputs: tuple[str, ...] = row((), kinds.GLOBS, SettingFlag("-o --output GLOB", "declare outputs"))
    ignore: tuple[str, ...] = row(
        (), kinds.GLOBS, SettingFlag("--ignore GLOB", "never let these paths cause a miss, and do not store them")
    )
    tool_caches: tuple[str, ...] = row(
        (), kinds.GLOBS, SettingFlag("--tool-cache GLOB", "these only spare a tool work, and need not be replayed")
    )
    roots: tuple[tuple[str, str], ...] = row(
        (), kinds.ROOTS, SettingFlag("--root NAME=DIR", "name a folder that may move")
    )
    fixed_root: str = row(
        "", kinds.FOLDER, SettingFlag("--fixed-root DIR", "show the workspace to the command at this path")
    )
    pass_env: tuple[str, ...] = row(
        (), kinds.NAMES, SettingFlag("--pass-env NAME", "never let this variable cause a miss")
    )
    sandbox: bool = row(False, kinds.SWITCH, SettingFlag("--sandbox", "hide all that is not declared", "true"))
    image: str = row("", kinds.NAME, SettingFlag("--image NAME", "run in the sandbox, with this image as its system"))
    keep_env: tuple[str, ...] = row((), kinds.NAMES, SettingFlag("--keep-env NAME", "let a variable into the sandbox"))
    backend: str = row("auto", kinds.choice("auto", "ptrace", "preload"), SettingFlag("--backend NAME", "how to trace"))
    no_server: bool = row(False, kinds.SWITCH, SettingFlag("--no-server", "do not use the resident server", "true"))
    history_limit: int = row(1000, kinds.whole_number(0))
    prime_jobs: int = row(0, kinds.whole_number(0))
    prime_priority: str = row("idle", kinds.choice("idle", "normal"))
    prime_from_remote: bool = row(False, kinds.SWITCH)
    executor: str = row(
        "", kinds.SECRET, SettingFlag("--executor URL", "run recorded commands on this Remote Execution service")
    )
    executor_platform: tuple[tuple[str, str], ...] = row((), kinds.HEADERS)
    element: tuple[Element, ...] = row((), ELEMENTS)
    rule: tuple[Mapping[str, object], ...] = row((), kinds.RULES)
    allow: tuple[Mapping[str, object], ...] = row((), kinds.ALLOWLIST)
    network_variables: tuple[tuple[str, str], ...] = ()
    """No setting, but the caller's standard variables for proxies and certificates, which the remotes need."""

    @property
    def sandboxed(self) -> bool:
        return self.sandbox or bool(self.image)


class Setting(NamedTuple):
    """One setting, with its key, variable, flags and kind of value."""

    attribute: str
    key: str
    variable: str | None
    kind: kinds.ValueKind
    flags: tuple[SettingFlag, ...]


def _describe(attribute: str, kind: kinds.ValueKind, flags: tuple[SettingFlag, ...]) -> Setting:
    variable = None if kind in (kinds.RULES, kinds.ALLOWLIST, ELEMENTS) else VARIABLE_PREFIX + attribute.upper()
    return Setting(attribute, attribute.replace("_", "-"), variable, kind, flags)


_ROWS = [_describe(column.name, **column.metadata) for column in fields(Settings) if column.metadata]
BY_KEY = {setting.key: setting for setting in _ROWS}
BY_VARIABLE = {setting.variable: setting for setting in _ROWS if setting.variable}
