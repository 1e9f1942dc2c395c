"""What the command left behind, against its declarations."""

import os
from collections.abc import Iterator

from xtrace.audit.audited_run import AuditedRun, add_flag, rooted_glob
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.evidence.run_index import CHANGES
from xtrace.model.pathset import Output, OutputKind


def check_outputs(audited: AuditedRun) -> Iterator[Finding]:
    action = audited.action
    is_input, is_output = audited.context.matcher(action.inputs), audited.context.matcher(action.outputs)
    outputs = audited.run.pathset.outputs
    filled = {os.path.dirname(output.path) for output in outputs}
    for output in outputs:
        absolute = audited.absolute(output.path)
        # A new folder goes with what is in it.
        if is_output(absolute) or (output.kind is OutputKind.DIRECTORY and output.path in filled):
            continue
        if is_input(absolute) and _existed(output.path, audited):
            yield from _modified(output, audited)
        elif action.outputs:
            yield from _undeclared(output, audited)
    if not audited.run.returncode:
        yield from _missing(audited)


def _existed(path: str, audited: AuditedRun) -> bool:
    """Was the path there before the run?

    A saved trace keeps no state for a file that was overwritten unread, but it shows that none was created.
    """
    ops = [access.op for access in audited.by_path.get(path, ()) if access.op in CHANGES]
    return path in audited.run.before or ops[:1] in (["write"], ["delete"])


def _verb(output: Output) -> str:
    return {OutputKind.DELETED: "removed", OutputKind.DIRECTORY: "made"}.get(output.kind, "wrote")


def _modified(output: Output, audited: AuditedRun) -> Iterator[Finding]:
    verb = "removed" if output.kind is OutputKind.DELETED else "changed"
    fix = f"work on a copy, or if the change is meant, {add_flag('--output', output.path, audited)}"
    for process in audited.users(output.path, CHANGES):
        message = f"{audited.name(process)} {verb} {output.path}, which is a declared input"
        yield audited.finding("input-modified", output.path, process, message, fix)


def _undeclared(output: Output, audited: AuditedRun) -> Iterator[Finding]:
    is_bytecode = "/__pycache__/" in output.path
    fix = "set PYTHONDONTWRITEBYTECODE=1" if is_bytecode else add_flag("--output", output.path, audited)
    level = Level.WARNING if is_bytecode else Level.ERROR
    for process in audited.users(output.path, CHANGES):
        message = f"{audited.name(process)} {_verb(output)} {output.path}, which is not a declared output"
        yield audited.finding("undeclared-write", output.path, process, message, fix, level=level)


def _missing(audited: AuditedRun) -> Iterator[Finding]:
    """Findings on declared outputs that were not written.

    An output that was read and then removed, as by gzip, is declared in order to allow that.
    """
    read = set(audited.files_read)
    outputs = audited.run.pathset.outputs
    written = [audited.absolute(path) for path, kind in outputs if kind is not OutputKind.DELETED or path in read]
    removed = [audited.absolute(path) for path, kind in outputs if kind is OutputKind.DELETED]
    exactly = set(written)
    for glob in audited.action.outputs:
        path = rooted_glob(glob, audited)
        if audited.absolute(path) in exactly or any(map(covers := audited.context.matcher([glob]), written)):
            continue
        deed, cure, level = "did not leave it", "correct the name", Level.ERROR
        if any(map(covers, removed)):
            deed, cure, level = "only removed it", "have the command write it", Level.WARNING
        elif audited.context.expand([glob]):
            deed, cure = "left it as an earlier run made it", "audit a clean build"
        message, fix = (
            f"{path} is a declared output, but the command {deed}",
            f"{cure}, or remove {glob} from the outputs",
        )
        yield audited.finding("missing-output", path, 0 if audited.run.processes else None, message, fix, level=level)
