"""A command and all that is known about it before it runs."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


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
        self.argv = tuple(map(os.fspath, argv))
        self.cwd = os.path.abspath(cwd) if cwd is not None else os.getcwd()
        self.env = dict(os.environ if env is None else env)
        self.inputs = tuple(map(os.fspath, inputs))
        self.outputs = tuple(map(os.fspath, outputs))
        self.roots = {name: os.fspath(folder) for name, folder in (roots or {}).items()}
        self.ignore = tuple(map(os.fspath, ignore))
        self.pass_env = tuple(pass_env)
