"""`xtrace doctor`: tries each part for real, and says why one does not work."""

import os
import platform
import shutil
import subprocess
import tempfile
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from xtrace.cli.commands.server import status
from xtrace.cli.options import add_setting_flags
from xtrace.cli.render.terminal import Painter, printable
from xtrace.driver.call import Call
from xtrace.driver.messages import LOG_VARIABLE, describe
from xtrace.driver.remotes import remotes_of
from xtrace.driver.state import Configuration
from xtrace.model.errors import XtraceError
from xtrace.sandbox.bubblewrap import trial_command
from xtrace.server.control import find_server
from xtrace.settings.suggest import suggestion
from xtrace.settings.table import BY_VARIABLE, VARIABLE_PREFIX, Settings
from xtrace.store.local import LocalStore
from xtrace.store.protocol import put_bytes
from xtrace.store.remote.trial import try_remote
from xtrace.trace.decode import read_trace
from xtrace.trace.events import Op
from xtrace.trace.native import launcher_path

OLDEST_KERNEL = (5, 10)
TIMEOUT_S = 20
PROBE = b"xtrace doctor\n"
YAMA = "/proc/sys/kernel/yama/ptrace_scope"


class Check(NamedTuple):
    """One thing that `xtrace doctor` tries."""

    name: str
    run: Callable[[], str]
    """Returns what it found, or raises."""
    essential: bool = False


def add_arguments(parser: ArgumentParser) -> None:
    add_setting_flags(parser, ("remote", "remote-read-only"))


def main(call: Call) -> int:
    paint, healthy = Painter(), True
    for check in _checks(call):
        try:
            verdict, finding = paint("ok     ", "green"), check.run()
        except Exception as error:
            verdict = paint("FAILED ", "red") if check.essential else paint("warning", "yellow")
            finding = describe(error)
            healthy &= not check.essential
        print(f"{verdict} {check.name:<16} {printable(finding)}", flush=True)
    return 0 if healthy else 1


def _checks(call: Call) -> Iterator[Check]:
    yield Check("system", _system)
    yield Check("settings", partial(_settings, call), essential=True)
    yield Check("variables", partial(_variables, call))
    for backend in ("auto", "ptrace", "preload"):
        yield Check(f"backend {backend}", partial(_backend, backend), essential=backend == "auto")
    if settings := _usable_settings(call):
        yield Check("store", partial(_store, settings), essential=True)
        yield Check("server", partial(_server, call, settings))
        for url in settings.remote if settings.cache_level != "local" else ():
            yield Check("remote", partial(_remote, replace(settings, remote=(url,))), essential=True)
    yield Check("bubblewrap", _bubblewrap)


def _system() -> str:
    release = platform.release()
    found = f"Linux {release} on {platform.machine()}, Python {platform.python_version()}"
    if tuple(int(part) for part in release.replace("-", ".").split(".")[:2]) < OLDEST_KERNEL:
        raise XtraceError(f"{found}; xtrace needs Linux {'.'.join(map(str, OLDEST_KERNEL))} or later")
    return found


def _settings(call: Call) -> str:
    configuration, _ = Configuration.find(call.request, call.options)
    return ", ".join(file.path for file in configuration.files) or "no settings file; the defaults apply"


def _usable_settings(call: Call) -> Settings | None:
    try:
        return Configuration.find(call.request, call.options)[1]
    except XtraceError:
        return None


def _variables(call: Call) -> str:
    names = sorted(name for name in call.request.env if name.startswith(VARIABLE_PREFIX))
    for name in names:
        if name not in BY_VARIABLE and name != LOG_VARIABLE:
            raise XtraceError(f"{name} is not a setting{suggestion(name, BY_VARIABLE)}")
    return ", ".join(names) or "none set"


def _run(*argv: str, env: dict[str, str] | None = None) -> None:
    """Run a program. If it fails, raise its first complaint as an XtraceError."""
    try:
        done = subprocess.run(argv, env=env, stdin=subprocess.DEVNULL, capture_output=True, timeout=TIMEOUT_S)
    except subprocess.TimeoutExpired:
        raise XtraceError(f"no answer within {TIMEOUT_S} s") from None
    if done.returncode or done.stderr:
        complaint = os.fsdecode(done.stderr).partition("\n")[0].removeprefix("xtrace: ")
        raise XtraceError(complaint or f"a test run ended with status {done.returncode}")


def _backend(backend: str) -> str:
    with tempfile.TemporaryDirectory() as folder:
        log, absent = f"{folder}/log", f"{folder}/absent"
        try:
            _run(launcher_path(), "--bare", log, backend, "--", "/bin/sh", "-c", 'test ! -e "$0"', absent)
        except XtraceError as error:
            raise XtraceError(f"{error}{_why_no_ptrace() if backend == 'ptrace' else ''}") from None
        with open(log, "rb") as file:
            trace = read_trace(file)
            seen = any(event.path == absent and event.op in (Op.STAT, Op.PROBE) for event in trace.events)
    if trace.incomplete or not seen:
        raise XtraceError("; ".join(trace.incomplete) or "a test run's file access was not seen")
    if backend == "auto" and trace.backend != "auto":
        return f"falls back to {trace.backend}"
    return "traced a test run"


def _why_no_ptrace() -> str:
    with open("/proc/self/status") as file:
        facts = {name: value.strip() for name, _, value in (line.partition(":") for line in file)}
    if facts.get("TracerPid", "0") != "0":
        return f"; process {facts['TracerPid']} is tracing this one already"
    if os.path.exists(YAMA):
        with open(YAMA) as file:
            if (scope := int(file.read())) >= 2:
                return f"; kernel.yama.ptrace_scope is {scope}, and must be 0 or 1"
    if facts.get("Seccomp", "0") != "0":
        return "; a seccomp filter is in force, as in a container: try --cap-add SYS_PTRACE"
    return ""


def _store(settings: Settings) -> str:
    with closing(LocalStore(settings.dir, settings.cache_size)) as store:
        if not store.get_blobs([(put_bytes(store, PROBE), tempfile.TemporaryFile)]):
            raise XtraceError(f"{settings.dir} did not give back what was stored; try `xtrace cache verify`")
    # The blob may have been there from an earlier day, so that nothing was written.
    tempfile.TemporaryFile(dir=settings.dir).close()
    return f"{settings.dir}, {shutil.disk_usage(settings.dir).free / 1e9:.1f} GB free"


def _server(call: Call, settings: Settings) -> str:
    if settings.no_server:
        return "turned off by no-server"
    env = call.request.env
    trial = env | {"XTRACE_HISTORY_LIMIT": "0"}
    _run(env.get("_XTRACE_LAUNCHER") or launcher_path(), "--no-cache", "--", "/bin/sh", "-c", ":", env=trial)
    if not (socket_path := env.get("_XTRACE_SOCKET")):
        raise XtraceError("there is no private folder for its socket, so each command starts Python")
    if not find_server(socket_path):
        raise XtraceError(f"it did not start at {socket_path}, so each command starts Python")
    return status(socket_path)


def _remote(settings: Settings) -> str:
    with closing(LocalStore(settings.dir, settings.cache_size)) as local:
        return try_remote(remotes_of(settings)[0], local)


def _bubblewrap() -> str:
    if not (program := shutil.which("bwrap")):
        raise XtraceError("bwrap is not on PATH, and sandboxes need it; install the bubblewrap package")
    _run(*trial_command(program, strict=True))
    return f"{program} made a sandbox"
