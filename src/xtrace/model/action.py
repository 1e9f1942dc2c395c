"""A command and all that is known about it before it runs."""

import os
from collections.abc import Iterable, Mapping, Sequence
from stat import S_ISCHR
from typing import Any, NamedTuple, TypeAlias, TypeGuard

from xtrace.model import limits
from xtrace.model.errors import XtraceError
from xtrace.model.roots import ROOT_NAME, WORKSPACE

PathLike: TypeAlias = str | os.PathLike[str]
NULL_DEVICE = os.makedev(1, 3)


class Descriptor(NamedTuple):
    """An open file that a command inherits."""

    number: int
    mode: int
    device: int
    inode: int
    special_device: int
    size: int
    flags: int
    terminal: bool

    @property
    def is_null(self) -> bool:
        return S_ISCHR(self.mode) and self.special_device == NULL_DEVICE

    @classmethod
    def parse(cls, text: str) -> "Descriptor":
        """Read the launcher's description. A terminal's size is its width."""
        number, mode, device, inode, special_device, size, flags, terminal = map(int, text.split())
        return cls(number, mode, device, inode, special_device, size, flags, bool(terminal))


class Action:
    """A command to run.

    `cwd` and `env` default to the caller's. `inputs`, `outputs` and `ignore` are globs: relative to `cwd`, absolute,
    or rooted. `roots` names folders that may move between checkouts, and `pass_env` names variables that reach the
    command without entering its fingerprint.
    """

    def __init__(
        self,
        argv: Sequence[PathLike],
        *,
        cwd: PathLike | None = None,
        env: Mapping[str, str] | None = None,
        inputs: Iterable[PathLike] = (),
        outputs: Iterable[PathLike] = (),
        roots: Mapping[str, PathLike] | None = None,
        ignore: Iterable[PathLike] = (),
        pass_env: Iterable[str] = (),
    ) -> None:
        if isinstance(argv, set | frozenset):
            raise XtraceError("argv takes a list, since a set has no order")
        self.argv = _texts("argv", argv)
        if not self.argv:
            raise XtraceError("argv is empty: it must name a program")
        self.cwd = _absolute("." if cwd is None else path_text("cwd", cwd))
        self.env = dict(os.environ) if env is None else _environment(env)
        self.inputs = _texts("inputs", inputs)
        self.outputs = _texts("outputs", outputs)
        self.roots = _roots({} if roots is None else roots)
        self.ignore = _texts("ignore", ignore)
        self.pass_env = _texts("pass_env", pass_env)
        for globs in (self.inputs, self.outputs, self.ignore):
            limits.check_count("globs in one list", globs, limits.GLOBS)
        limits.check_count("names in pass_env", self.pass_env, limits.VARIABLE_NAMES)
        if "=" in "".join(self.pass_env):
            raise XtraceError("pass_env takes the names of variables, without values")

    def __repr__(self) -> str:
        return f"Action({list(self.argv)!r}, cwd={self.cwd!r})"


def path_text(what: str, value: PathLike) -> str:
    try:
        text = value if type(value) is str else os.fsdecode(value)
        if not text.isascii():
            os.fsencode(text)
    except TypeError:
        raise XtraceError(f"{what} takes text or a path, not {type(value).__name__}") from None
    except UnicodeEncodeError:
        raise XtraceError(f"{what} holds a character that has no encoding") from None
    if "\0" in text:
        raise XtraceError(f"{what} holds a NUL character")
    return text


def store_folder(folder: PathLike) -> str:
    if not (text := path_text("the store's folder", folder)):
        raise XtraceError("the name of the store's folder is empty")
    return os.path.normpath(_absolute(text))


def _texts(what: str, values: Iterable[PathLike]) -> tuple[str, ...]:
    if type(values) in (list, tuple) and _are_plain(plain := tuple(values)):
        return plain
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise XtraceError(f"{what} takes a list, not the single {type(values).__name__} {values!r}")
    return tuple([path_text(what, value) for value in values])


def _are_plain(values: tuple[Any, ...]) -> TypeGuard[tuple[str, ...]]:
    """Checking a command line as a whole is many times faster than checking each argument."""
    try:
        joined = "".join(values)
    except TypeError:
        return False
    return joined.isascii() and "\0" not in joined


def _absolute(folder: str) -> str:
    try:
        absolute = folder if folder.startswith("/") else os.path.join(os.getcwd(), folder)
    except FileNotFoundError:
        raise XtraceError("the working directory has been removed") from None
    # Only the disk can tell where `..` leads after a link.
    return absolute if ".." in absolute.split("/") else os.path.normpath(absolute)


def _environment(env: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(env, Mapping):
        raise XtraceError(f"env takes a mapping of names to values, not {type(env).__name__}")
    checked = {
        path_text("a variable's name", name): path_text(f"the variable {name!r}", value) for name, value in env.items()
    }
    for name in checked:
        if "=" in name:
            raise XtraceError(f"a variable's name cannot hold '=', as {name!r} does")
    return checked


def _roots(roots: Mapping[str, PathLike]) -> dict[str, str]:
    if not isinstance(roots, Mapping):
        raise XtraceError(f"roots takes a mapping of names to folders, not {type(roots).__name__}")
    limits.check_count("roots", roots, limits.ROOTS + (WORKSPACE in roots))
    for name in roots:
        if not (isinstance(name, str) and ROOT_NAME.fullmatch(name)):
            raise XtraceError(f"a root's name is made of letters, digits and underscores, which {name!r} is not")
    return {name: path_text(f"the root {name}", folder) for name, folder in roots.items()}
