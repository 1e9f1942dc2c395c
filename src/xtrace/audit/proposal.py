"""A first xtrace.toml: the declarations under which a recorded run passes the audit."""

import os
import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

from xtrace.audit.audited_run import AuditedRun, rooted_glob
from xtrace.audit.checks.inputs import check_inputs
from xtrace.audit.runners.find import RUNNERS, find_runners
from xtrace.model.pathset import Kind, OutputKind
from xtrace.model.printable import printable
from xtrace.model.roots import WORKSPACE
from xtrace.record.run import Run
from xtrace.settings.files import VERSION

FEWEST_FOR_A_GLOB = 3
_SPECIAL = re.compile(r"[*?\[\]{}\\]")
_NOT_UTF8 = re.compile("[\udc80-\udcff]")
_TOML_SPECIAL = re.compile(r'["\\\x00-\x1f\x7f]')


def propose(run: Run) -> str:
    audited = AuditedRun(run)
    outputs = _outputs(audited)
    inputs = _inputs(audited, outputs)
    lines = [f"# Written by `xtrace init` from one run of: {printable(shlex.join(run.context.action.argv)):.500}"]
    lines.append(f"version = {VERSION}")
    ignored = [rooted_glob(glob, audited) for glob in audited.action.ignore]
    for key, globs in {"inputs": inputs, "outputs": outputs, "ignore": ignored}.items():
        lines += ["", *_array(key, globs, audited)] if globs else []
    if named := {name: folder for name, folder in audited.roots.folders.items() if name != WORKSPACE}:
        workspace = audited.roots.workspace
        lines += ["", "[roots]", *(f"{name} = {_string(os.path.relpath(f, workspace))}" for name, f in named.items())]
    if listed := _undeclared(run, inputs, outputs)["undeclared-enumeration"]:
        lines += ["", "[[allow]]", 'reason = "The command lists these folders, but uses only some of their members."']
        lines += ['rules = ["undeclared-enumeration"]', *_array("paths", sorted(map(_literal, listed)), audited)]
    return "\n".join(lines) + "\n"


def runner_offers(run: Run) -> Iterator[str]:
    """For each task runner that the run or the workspace has, how to get declarations in that tool's terms."""
    ran = {runner.tool for runner in find_runners(AuditedRun(run))}
    for kind in RUNNERS:
        export = f"`xtrace export --format {kind.tool}`"
        if kind.tool in ran:
            yield f"{export} gives what each task of this run needs declared to {kind.tool}"
        elif any(os.path.exists(f"{run.context.roots.workspace}/{name}") for name in kind.workspace_files):
            yield f"for {kind.tool}'s own declarations, run `xtrace audit -- {kind.example}` and then {export}"


def _inputs(audited: AuditedRun, outputs: list[str]) -> list[str]:
    # Inputs are checked only if one is declared, so declare a dummy.
    probed = _undeclared(audited.run, [os.devnull], outputs)["undeclared-probe"]
    read = {path for path in audited.files_read if not audited.places.system_folder(path)}
    needed = {path for path in read | probed if not _is_bytecode(path)}
    return _globs({audited.places.cache_folder(path) or path for path in needed}, audited)


def _is_bytecode(path: str) -> bool:
    return "/__pycache__/" in f"{path}/"


def _undeclared(run: Run, inputs: list[str], outputs: list[str]) -> dict[str, set[str]]:
    action = copy(run.context.action)
    action.inputs, action.outputs = tuple(inputs), tuple(outputs)
    paths = defaultdict(set)
    for finding in check_inputs(AuditedRun(replace(run, context=replace(run.context, action=action)))):
        paths[finding.rule].add(finding.path)
    return paths


def _outputs(audited: AuditedRun) -> list[str]:
    """The outputs to declare. A folder that the command made stands for all that is in it."""
    outputs = audited.run.pathset.outputs
    folders = {path for path, kind in outputs if kind is OutputKind.DIRECTORY and not audited.was_folder(path)}
    tops = {path for path, _ in outputs if os.path.dirname(path) not in folders and not _is_bytecode(path)}
    return _globs({audited.places.cache_folder(path) or path for path in tops}, audited)


def _globs(paths: set[str], audited: AuditedRun) -> list[str]:
    """Globs for these paths: `src/*.c` where that matches just the same files, and else each file's name."""
    kinds = defaultdict(set)
    for path in paths:
        kinds[os.path.dirname(path), os.path.splitext(path)[1]].add(path)
    listed = {entry.path for entry in audited.run.pathset.entries if entry.kind is Kind.ENUMERATE}
    globs: set[str] = set()
    for (folder, suffix), alike in kinds.items():
        glob = f"{_literal(folder)}/*{_literal(suffix)}"
        is_worth_it = suffix and (len(alike) >= FEWEST_FOR_A_GLOB or (folder in listed and len(alike) > 1))
        if is_worth_it and audited.context.expand([glob]) == set(map(audited.absolute, alike)):
            globs.add(glob)
        else:
            globs.update(map(_literal, alike))
    return sorted(globs)


def _literal(path: str) -> str:
    """A glob that matches this path. TOML cannot hold a byte that is not UTF-8, so a wildcard takes its place."""
    root, brace, rest = path.partition("}") if path.startswith("${") else ("", "", path)
    return root + brace + _NOT_UTF8.sub("?", _SPECIAL.sub(r"\\\g<0>", rest))


def _array(key: str, globs: Iterable[str], audited: AuditedRun) -> list[str]:
    return [f"{key} = [", *(f"    {_string(glob)}," for glob in _as_typed(globs, audited)), "]"]


def _as_typed(globs: Iterable[str], audited: AuditedRun) -> Iterator[str]:
    for glob in globs:
        relative = glob.removeprefix("${ROOT}/")
        if glob == "${ROOT}":
            yield "."
        elif relative != glob:
            yield glob if relative.startswith(("~", "$")) else relative
        else:
            yield f"~{glob[len(audited.places.home) :]}" if audited.places.is_in_home(glob) else glob


def _string(text: str) -> str:
    escaped = _TOML_SPECIAL.sub(lambda m: f"\\{m[0]}" if m[0] in '"\\' else f"\\u{ord(m[0]):04x}", text)
    return f'"{escaped}"'
