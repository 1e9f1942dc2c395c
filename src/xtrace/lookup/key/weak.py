"""The weak fingerprint: what is known of a command before it runs, apart from its variables."""

import json
import os
from stat import S_ISREG
from typing import NamedTuple

from xtrace.lookup.key.relocation import readable, relocate
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import CTIME, MODE, Stamp, stamp_of_status
from xtrace.model.context import Context
from xtrace.model.digest import Digest, digest_bytes
from xtrace.model.roots import Roots
from xtrace.tools.programs import TOOLCHAIN, program_name
from xtrace.tools.rows import meaning_of
from xtrace.tools.rules import builtin_version

_VERSION = 2
_PLATFORM = f"linux-{os.uname().machine}"


class WeakKey(NamedTuple):
    """A weak fingerprint, with the parts that it was made from."""

    arguments: list[str]
    inputs: dict[str, str]
    """Each declared input's mode and digest, by rooted path."""
    settings: dict[str, str]
    """The rest, under the names that `explain` uses."""
    weak: Digest
    inputs_changed_ns: int
    """The newest ctime among the declared inputs."""


def make_key(context: Context, memo: DigestMemo) -> WeakKey:
    arguments = relocate(context.action.argv, context.roots)
    inputs, changed_ns = _declared_inputs(context, memo)
    settings = _settings(context)
    weak = digest_bytes(json.dumps(["xtrace-weak", _VERSION, arguments, inputs, settings]).encode())
    return WeakKey(arguments, inputs, settings, weak, changed_ns)


def _settings(context: Context) -> dict[str, str]:
    action, roots = context.action, context.roots

    def listed(globs: tuple[str, ...]) -> str:
        return repr(sorted(set(map(readable, relocate(globs, roots))))) if globs else ""

    return {
        "working directory": roots.rooted(context.cwd),
        "umask": f"{context.umask:03o}",
        "platform": _PLATFORM,
        "user": "root" if os.geteuid() == 0 else "ordinary",
        "set of roots": _root_positions(roots),
        "list of declared inputs": listed(action.inputs),
        "list of declared outputs": listed(action.outputs),
        "list of ignored paths": listed(action.ignore),
        "list of tool caches": listed(context.tool_caches),
        "list of passed variables": listed(action.pass_env),
        "table of built-in rules": builtin_version(),
        "table of your own rules": meaning_of(context.rules),
        "allowlist": meaning_of(context.allow),
        "sandbox or salt": json.dumps(dict(context.salt), sort_keys=True) if context.salt else "",
    }


def _root_positions(roots: Roots) -> str:
    """With BUILD at ${ROOT}/build, `cat build/f` has the entry ${BUILD}/f. That only holds while it lies there."""
    positions = []
    for name, folder in sorted(roots.folders.items()):
        others = {other: path for other, path in roots.folders.items() if other != name}
        position = Roots(others).rooted(folder) if others else folder
        positions.append(name if position == folder else f"{name}={position}")
    return " ".join(positions)


def _is_wrapped_compile(context: Context) -> bool:
    """Its trace shows which of the project's inputs it uses. In a sandbox they also decide what it can see."""
    is_toolchain = program_name(context.action.argv[0]) in TOOLCHAIN
    return is_toolchain and context.has_project_inputs and "sandbox" not in context.salt


def _declared_inputs(context: Context, memo: DigestMemo) -> tuple[dict[str, str], int]:
    pins: dict[str, str] = {}
    changed_ns = 0
    if _is_wrapped_compile(context):
        return pins, changed_ns
    for path in sorted(context.expand(context.action.inputs)):
        real = os.path.realpath(context.place_of(path))
        try:
            stamp: Stamp = stamp_of_status(os.stat(real))
            changed_ns = max(changed_ns, stamp[CTIME]) if S_ISREG(stamp[MODE]) else changed_ns
            pin = f"{stamp[MODE]:o} {memo.digest(real, stamp) if S_ISREG(stamp[MODE]) else ''}"
        except OSError as error:
            pin = type(error).__name__
        pins[context.roots.rooted(path)] = pin
    return pins, changed_ns
