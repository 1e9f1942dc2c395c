"""Lays flags over variables, over xtrace.toml, over the user's file."""

import os
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from xtrace.model.errors import XtraceError
from xtrace.model.limits import check_count
from xtrace.model.paths import home_folder
from xtrace.settings import kinds
from xtrace.settings.files import SettingsFile, xdg_folder
from xtrace.settings.suggest import suggestion
from xtrace.settings.table import BY_KEY, BY_VARIABLE, Setting, Settings
from xtrace.store.network import CERTIFICATE_VARIABLES, PROXY_VARIABLES


class GivenFlag(NamedTuple):
    """A flag on the command line that stands for a setting."""

    key: str
    flag: str
    value: str


class Given(NamedTuple):
    """One value for a setting, and the place that gave it."""

    setting: Setting
    place: str
    value: object
    origin: kinds.Origin

    def check_count(self, value: object) -> None:
        if (most := self.setting.kind.most) and isinstance(value, list | tuple | dict):
            check_count(f"items in {self.place}", value, most)

    def read(self) -> Any:
        self.check_count(self.value)
        try:
            return self.setting.kind.read(self.value, self.origin)
        except ValueError:
            # These may hold a password, or a variable's value given by mistake.
            hidden = (kinds.URLS, kinds.NAMES, kinds.SECRET, kinds.HEADERS)
            shown = "" if self.setting.kind in hidden else f", not {self.value!r:.80}"
            raise XtraceError(f"{self.place} must be {self.setting.kind.expected}{shown}") from None
        except XtraceError as error:
            # A table's own message may begin with its key, as in "rule 2: ...".
            key = self.setting.key
            place = self.place.removesuffix(f": {key}") if str(error).startswith(f"{key} ") else self.place
            raise XtraceError(f"{place}: {error}") from None


def load_settings(
    flags: tuple[GivenFlag, ...], env: Mapping[str, str], files: tuple[SettingsFile, ...], cwd: str
) -> Settings:
    variables = tuple([(name, env[name]) for name in BY_VARIABLE if name in env])
    network = tuple([(name, env[name]) for name in CERTIFICATE_VARIABLES + PROXY_VARIABLES if env.get(name)])
    return _merge(flags, variables, network, files, cwd, home_folder(env), _standard_store_folder(env))


def default_store_folder(env: Mapping[str, str]) -> str:
    """The store's folder, as far as it is known before any settings file has been read."""
    named = env.get("XTRACE_DIR", "")
    return named if named.startswith("/") else _standard_store_folder(env)


def _standard_store_folder(env: Mapping[str, str]) -> str:
    return xdg_folder(env, "XDG_CACHE_HOME", ".cache")


@lru_cache(maxsize=64)
def _merge(
    flags: tuple[GivenFlag, ...],
    variables: tuple[tuple[str, str], ...],
    network: tuple[tuple[str, str], ...],
    files: tuple[SettingsFile, ...],
    cwd: str,
    home: str,
    default_dir: str,
) -> Settings:
    here = kinds.Origin(cwd, home, in_file=False)
    layers = [*(_from_file(file, home) for file in files), _from_variables(variables, here), _from_flags(flags, here)]
    values: dict[str, Any] = {"dir": default_dir, "network_variables": tuple(_anchored(*each, cwd) for each in network)}
    for layer in layers:
        for given in layer:
            name, value = given.setting.attribute, given.read()
            values[name] = given.setting.kind.merge(values[name], value) if name in values else value
            given.check_count(values[name])
    return Settings(**values)


def _anchored(name: str, value: str, cwd: str) -> tuple[str, str]:
    """A variable with its certificate paths made absolute, since the server's working directory is not the caller's."""
    return name, ":".join(
        os.path.join(cwd, path) for path in value.split(":")
    ) if name in CERTIFICATE_VARIABLES else value


def _from_file(file: SettingsFile, home: str) -> Iterator[Given]:
    origin = kinds.Origin(os.path.dirname(file.path), home, in_file=True)
    for key, value in file.parse().items():
        if key not in BY_KEY:
            raise XtraceError(f"{file.path}: unknown setting {key!r:.80}{suggestion(key.lower(), BY_KEY)}")
        yield Given(BY_KEY[key], f"{file.path}: {key}", value, origin)


def _from_variables(variables: tuple[tuple[str, str], ...], origin: kinds.Origin) -> Iterator[Given]:
    for name, text in variables:
        setting = BY_VARIABLE[name]
        separator = setting.kind.separator
        if text:
            yield Given(setting, name, [item for item in text.split(separator) if item] if separator else text, origin)


def _from_flags(flags: tuple[GivenFlag, ...], origin: kinds.Origin) -> Iterator[Given]:
    """The values that flags give. All uses of a list's flag make one list."""
    lists: dict[tuple[str, str], list[str]] = {}
    for key, flag, value in flags:
        if key in ("cache-mode", "executor"):
            yield Given(BY_KEY["cache"], flag, True, origin)
        if BY_KEY[key].kind.separator:
            lists.setdefault((key, flag), []).append(value)
        else:
            yield Given(BY_KEY[key], flag, value, origin)
    for (key, flag), values in lists.items():
        is_set = BY_KEY[key].kind.merge is kinds.extend
        yield Given(BY_KEY[key], flag, list(dict.fromkeys(values)) if is_set else values, origin)
