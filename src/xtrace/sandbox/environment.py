"""The variables that a sandboxed command gets."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase

HOME = "/run/home"
TMPDIR = "/run/tmp"
_STANDARD_PATH = ("/usr/local/bin", "/usr/bin", "/bin")
_ALWAYS_KEPT = ("SOURCE_DATE_EPOCH",)


def clean_environment(outer: Mapping[str, str], kept: Sequence[str], search_path: str, cwd: str) -> dict[str, str]:
    """The sandbox's environment. `kept` are patterns for the names that keep their outer values."""
    patterns = (*_ALWAYS_KEPT, *kept)
    inherited = {name: value for name, value in outer.items() if any(fnmatchcase(name, p) for p in patterns)}
    return {"HOME": HOME, "LANG": "C.UTF-8", "PATH": search_path, "TMPDIR": TMPDIR, **inherited, "PWD": cwd}


def visible_search_path(outer: Mapping[str, str], exists: Callable[[str], bool]) -> str:
    """The sandbox's PATH. Folders that it lacks are dropped, as they would only tell one user's key from another's."""
    given = outer["PATH"].split(":") if "PATH" in outer else []
    folders = [folder for folder in given if not folder.startswith("/") or exists(folder)]
    return ":".join(dict.fromkeys([*folders, *_STANDARD_PATH]))
