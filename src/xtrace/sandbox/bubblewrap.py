"""The command line that runs a program, traced, in a view of its own with no network."""

import os
import shlex
import shutil
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from xtrace.model.errors import XtraceError
from xtrace.trace.native import launcher_path

# /dev is bubblewrap's own, so what we put there is in no folder of the command's.
_LAUNCHER = "/dev/xtrace"
_SCRIPT = "/dev/xtrace-command"
# bubblewrap counts the command's arguments with its own.
_ARGUMENT_LIMIT = 9000
_ISOLATION = (
    *("--unshare-all", "--unshare-user"),
    *("--cap-drop", "ALL"),  # Or root could mount its inputs again, writable.
    "--die-with-parent",
    "--as-pid-1",  # When the tracer has ended, so has every process that could still write.
)


class Mount(NamedTuple):
    """Each costs bubblewrap a pass over all earlier ones, so a hundred are slow and a thousand unusable."""

    source: str
    path: str
    writable: bool = False


class View(NamedTuple):
    root: str
    """The folder that becomes `/`. It is writable, and has the mount points and the folders /dev and /proc."""
    mounts: Sequence[Mount]
    cwd: str
    env: Mapping[str, str]


def find_bubblewrap(env: Mapping[str, str]) -> str:
    folders = [folder for folder in env.get("PATH", os.defpath).split(":") if folder.startswith("/")]
    if program := shutil.which("bwrap", path=":".join(folders)):
        return program
    raise XtraceError("the sandbox needs bubblewrap, but bwrap is not in PATH; on Debian, install bubblewrap")


def traced_command(
    view: View, argv: Sequence[str], *, outer_env: Mapping[str, str], log: int, backend: str, script: str
) -> list[str]:
    """To be started with `outer_env`, and with a file for the trace open as descriptor `log`.

    If that file stays empty, the command did not run to its end. Otherwise the trace has the true status, whereas
    bubblewrap's own is 128 + N for a signal. `script` is a free path, for a command line that is too long.
    """
    sandbox = [find_bubblewrap(outer_env), *_ISOLATION, *_mounts(view), *_variables(view.env, outer_env)]
    sandbox += ["--chdir", view.cwd]
    tracer = [_LAUNCHER, "--bare", str(log), backend, "--", *argv]
    if len(sandbox) + len(tracer) < _ARGUMENT_LIMIT:
        return [*sandbox, "--", *tracer]
    with open(script, "wb") as file:
        file.write(os.fsencode(f"exec {shlex.join(tracer)}\n"))
    return [*sandbox, "--ro-bind", script, _SCRIPT, "--", "/bin/sh", _SCRIPT]


def _mounts(view: View) -> Iterator[str]:
    yield from ("--bind", view.root, "/", "--dev", "/dev", "--proc", "/proc")
    for source, path, writable in (Mount(launcher_path(), _LAUNCHER), *view.mounts):
        yield from ("--bind" if writable else "--ro-bind", source, path)


def _variables(env: Mapping[str, str], outer_env: Mapping[str, str]) -> Iterator[str]:
    """Anyone can read a command line, so a value that can be inherited is not spelled out."""
    for name in outer_env:
        if name and name not in env:
            yield from ("--unsetenv", name)
    for name, value in env.items():
        if outer_env.get(name) != value:
            yield from ("--setenv", name, value)
