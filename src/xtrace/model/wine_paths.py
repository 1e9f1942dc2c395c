"""Entries for what a Windows program learned under Wine that is no file.

Their paths lie under /proc, like those of other things that are made up as they are read:

    /proc/wine/other-case/${ROOT}/inc/v.h         the members of inc that are called v.h in another letter case
    /proc/wine/registry/PREFIX/Machine/Key        whether the key exists
    /proc/wine/registry/PREFIX/Machine/Key/=Name  a value; `=*` stands for all values, and `*` for the names of subkeys
"""

from functools import lru_cache
from typing import Final, NamedTuple
from urllib.parse import quote, unquote

WINE_FOLDER: Final = "/proc/wine/"
OTHER_CASE: Final = f"{WINE_FOLDER}other-case/"
REGISTRY: Final = f"{WINE_FOLDER}registry/"

EXISTENCE: Final = ""
SUBKEYS: Final = "*"
VALUES: Final = "=*"
# Each Windows process makes much the same few hundred queries.
_REMEMBERED = 4096


class RegistryQuery(NamedTuple):
    """One question to the registry of a Wine prefix."""

    prefix: str
    """The rooted path of the prefix."""
    key: str
    """With backslashes, from below \\Registry."""
    part: str
    """EXISTENCE, SUBKEYS, VALUES or the result of `value_part`."""

    @property
    def path(self) -> str:
        names = [_escape(name) for name in [self.prefix, *self.key.split("\\")] if name]
        return REGISTRY + "/".join([*names, self.part] if self.part else names)

    @property
    def value_name(self) -> str:
        return _unescape(self.part[1:])


@lru_cache(maxsize=_REMEMBERED)
def parse_query(entry: str) -> RegistryQuery:
    prefix, *names = entry.removeprefix(REGISTRY).split("/")
    part = names.pop() if names and names[-1].startswith(("=", "*")) else EXISTENCE
    return RegistryQuery(_unescape(prefix), "\\".join(map(_unescape, names)), part)


def value_part(name: str) -> str:
    return f"={_escape(name)}"


def other_case_entry(rooted: str) -> str:
    return OTHER_CASE + rooted.removeprefix("/")


def other_case_subject(entry: str) -> str:
    """The rooted path that was looked for."""
    path = entry.removeprefix(OTHER_CASE)
    return path if path.startswith("${") else f"/{path}"


def fold_case(name: str) -> str:
    """A name without its letter case.

    Names that Windows takes for the same have the same result. So do a few that it does not, such as ß and SS.
    """
    return name.upper()


@lru_cache(maxsize=_REMEMBERED)
def _escape(name: str) -> str:
    return name.replace(".", "%2E") if name in (".", "..") else quote(name, " ()${}", errors="surrogatepass")


def _unescape(text: str) -> str:
    try:
        return unquote(text, errors="surrogatepass")
    except UnicodeError:  # Only in a pathset that xtrace did not write.
        return text
