"""The only builder of bubblewrap's command line."""

import os
import shlex
import shutil
import subprocess
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

from xtrace.model.errors import XtraceError
from xtrace.trace.native import launcher_path

# /dev is bubblewrap's own, so what we put there is in no folder of the command's.
_LAUNCHER = "/dev/xtrace"
_SCRIPT = "/dev/xtrace-command"
# bubblewrap counts the command's arguments with its own.
_ARGUMENT_LIMIT = 9000
_ISOLATION = ("--unshare-pid", "--unshare-net", "--unshare-ipc", "--unshare-uts", "--die-with-parent")
_STRICT_ISOLATION = (
    *("--unshare-all", "--unshare-user", "--die-with-parent"),
    *("--cap-drop", "ALL"),  # Or root could mount its inputs again, writable.
    "--as-pid-1",  # When the tracer has ended, so has every process that could still write.
)


class Mount(NamedTuple):
    """A bind mount of `source` at `path`. Each costs a pass over all earlier ones, so a thousand are unusable."""

    source: str
    path: str
    writable: bool = False
    optional: bool = False
    """It is left out if its source is missing."""


READ_ONLY_MACHINE = Mount("/", "/")


class View(NamedTuple):
    """The files, working directory and variables that a command in bubblewrap sees."""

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


def command_prefix(
    program: str,
    mounts: Sequence[Mount],
    *,
    cwd: str = "/",
    variables: Mapping[str, str | None] | None = None,
    strict: bool = False,
    new_session: bool = False,
    hostname: str | None = None,
    user_id: int | None = None,
) -> list[str]:
    """What goes before a command to run it with no network, and with its own processes, /dev and /proc.

    The first mount is that of `/`. In `variables`, None unsets one. `strict` also takes away all privileges.
    """
    words = [program, *(_STRICT_ISOLATION if strict else _ISOLATION), "--chdir", cwd]
    words += ["--new-session"] if new_session else []
    words += ["--hostname", hostname] if hostname else []
    words += ["--unshare-user", "--uid", str(user_id), "--gid", str(user_id)] if user_id else []
    for number, (source, path, writable, optional) in enumerate(mounts):
        words += [("--bind" if writable else "--ro-bind") + ("-try" if optional else ""), source, path]
        words += [] if number else ["--dev", "/dev", "--proc", "/proc"]
    for name, value in (variables or {}).items():
        words += ["--unsetenv", name] if value is None else ["--setenv", name, value]
    return [*words, "--"]


def trial_command(program: str, *, strict: bool = False) -> list[str]:
    return [*command_prefix(program, [READ_ONLY_MACHINE], strict=strict), "/bin/sh", "-c", ":"]


def trial_failure(program: str, *, strict: bool = False) -> str | None:
    """What bubblewrap says if it cannot make a sandbox here."""
    argv = trial_command(program, strict=strict)
    done = subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, errors="replace")
    return done.stderr.strip() if done.returncode else None


def traced_command(
    view: View, argv: Sequence[str], *, outer_env: Mapping[str, str], log: int, backend: str, script: str
) -> list[str]:
    """The command line that runs and traces a command in a view.

    Start it with `outer_env`, and with a file for the trace open as descriptor `log`. If that file stays empty, the
    command did not run to its end. Otherwise the trace has the true status, whereas bubblewrap's own is 128 + N for a
    signal. `script` is a free path, for a command line that is too long.
    """
    mounts = [Mount(view.root, "/", writable=True), Mount(launcher_path(), _LAUNCHER), *view.mounts]
    # Anyone can read a command line, so a value that can be inherited is not spelled out.
    variables: dict[str, str | None] = {name: None for name in outer_env if name and name not in view.env}
    variables |= {name: value for name, value in view.env.items() if outer_env.get(name) != value}
    start = partial(command_prefix, find_bubblewrap(outer_env), cwd=view.cwd, variables=variables, strict=True)
    tracer = [_LAUNCHER, "--bare", str(log), backend, "--", *argv]
    if len(whole := start(mounts) + tracer) < _ARGUMENT_LIMIT:
        return whole
    with open(script, "wb") as file:
        file.write(os.fsencode(f"exec {shlex.join(tracer)}\n"))
    return [*start([*mounts, Mount(script, _SCRIPT)]), "/bin/sh", _SCRIPT]
