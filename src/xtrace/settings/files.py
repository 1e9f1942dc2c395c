"""Finds and reads the settings files."""

import codecs
import os
import re
import stat
from collections.abc import Mapping
from typing import Any, NamedTuple

from xtrace.model.errors import XtraceError
from xtrace.model.paths import home_folder

PROJECT_FILE = "xtrace.toml"
VERSION = 1
SIZE_LIMIT = 4 << 20
# tomllib takes time and memory by the square of a dotted key's length.
_DEEP_KEY = r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*"|'[^'\n]*+')[ \t]*+){64}"""
# UTF-32's little-endian mark begins with UTF-16's.
ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


class SettingsFile(NamedTuple):
    """An xtrace.toml, decoded but not yet parsed."""

    path: str
    text: str

    def parse(self) -> dict[str, Any]:
        """The file's keys, without `version`, which may be left out."""
        keys = self._load()
        if (version := keys.pop("version", VERSION)) not in (VERSION, str(VERSION)):
            raise XtraceError(f"{self.path} has version {version!r:.40}, and this xtrace reads version {VERSION}")
        return keys

    def _load(self) -> dict[str, Any]:
        import tomllib

        if re.search(_DEEP_KEY, self.text):
            raise XtraceError(f"{self.path} is nested too deeply")
        try:
            return tomllib.loads(self.text)
        except ValueError as error:
            raise XtraceError(f"{self.path} is not valid TOML: {error}{_lookalike(self.text, str(error))}") from None
        except RecursionError:
            raise XtraceError(f"{self.path} is nested too deeply") from None


def _lookalike(text: str, complaint: str) -> str:
    """A hint if a TOML error is at a character outside ASCII.

    Text from a web page or a word processor can look right, with other spaces and quotes than TOML's.
    """
    import unicodedata

    place = re.search(r"line (\d+), column (\d+)", complaint)
    found = text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 :][:1] if place else ""
    return "" if found.isascii() else f"; the character there is a {unicodedata.name(found, ascii(found)).lower()}"


def xdg_folder(env: Mapping[str, str], variable: str, fallback: str) -> str:
    # The XDG specification says to ignore a relative path.
    base = env.get(variable, "")
    return f"{base}/xtrace" if base.startswith("/") else f"{home_folder(env)}/{fallback}/xtrace"


def find_files(workspace: str, env: Mapping[str, str]) -> tuple[SettingsFile, ...]:
    """The weakest first. They are read anew each time: that costs about as much as a stat, and cannot be stale."""
    paths = (f"{xdg_folder(env, 'XDG_CONFIG_HOME', '.config')}/{PROJECT_FILE}", f"{workspace}/{PROJECT_FILE}")
    return tuple([SettingsFile(path, _decode(path, _read(path))) for path in paths if os.access(path, os.F_OK)])


def _read(path: str) -> bytes:
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY)
    except OSError as error:
        raise XtraceError(f"cannot read {path}: {error.strerror}") from None
    try:
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode):
            raise XtraceError(f"{path} is not a regular file")
        if status.st_size > SIZE_LIMIT:
            raise XtraceError(f"{path} is over the limit of {SIZE_LIMIT >> 20} MiB for a settings file")
        # Whoever can choose the store can choose what a hit writes, so a file planted in /tmp must not count.
        if status.st_uid not in (0, os.geteuid()) and _is_public(os.path.dirname(path)):
            raise XtraceError(f"{path} belongs to another user and lies in a public folder; remove it or take it over")
        return os.read(descriptor, status.st_size)
    finally:
        os.close(descriptor)


def _is_public(folder: str) -> bool:
    public = stat.S_ISVTX | stat.S_IWOTH
    return os.stat(folder).st_mode & public == public


def _decode(path: str, data: bytes) -> str:
    encoding = next((name for marks, name in ENCODINGS if data.startswith(marks)), "utf-8")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise XtraceError(f"{path}: line {line} is not {encoding.upper()}; save the file as UTF-8") from None
    if "\0" in text:
        raise XtraceError(f"{path} holds NUL bytes, as UTF-16 without a byte-order mark does; save it as UTF-8")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
