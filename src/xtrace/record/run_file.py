"""The --trace format: JSON Lines, from which a run loads back. Values of variables and output are not in it."""

import io
import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import fields, replace
from functools import partial
from itertools import islice
from json.encoder import encode_basestring_ascii as quote
from operator import itemgetter
from typing import BinaryIO

from xtrace.model import limits
from xtrace.model.action import Action
from xtrace.model.context import Context
from xtrace.model.document import check_format, field, is_word, list_field, optional_field, parse_json, texts_field
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import (
    Entry,
    Output,
    Pathset,
    batches,
    entries_json,
    output_json,
    parse_entry,
    parse_output,
    parse_variable_fields,
    variable_fields,
)
from xtrace.model.roots import WORKSPACE, Roots
from xtrace.record.fs.states import States
from xtrace.record.run import Access, Effect, Obstacle, Obtained, Run, Source
from xtrace.trace.events import Process, State

FORMAT = "xtrace-trace"
VERSION = 1
LINE_LIMIT = 64 << 20
_LINES_AT_ONCE = 1000
_BLANK_LINE_LIMIT = 10_000
_PROCESS_FIELDS = [each.name for each in fields(Process) if each.compare]
_DECLARED = ("inputs", "outputs", "ignore", "pass_env")


def write_run(run: Run, file: BinaryIO) -> None:
    file.writelines(f"{line}\n".encode() for line in _lines(run))


def read_run(file: BinaryIO) -> Run:
    """Load a run from a trace file. Of each entry's old state only the mode comes back."""
    loader: _Loader | None = None
    blanks = 0
    for number, line in enumerate(_text_lines(file), 1):
        try:
            if len(line) > LINE_LIMIT:
                raise XtraceError(f"a line may be at most {LINE_LIMIT >> 20} MiB")
            blanks = blanks + 1 if line.isspace() else 0
            if blanks > _BLANK_LINE_LIMIT:
                raise XtraceError(f"there are over {_BLANK_LINE_LIMIT:,} blank lines in a row")
            if blanks:
                continue
            if loader is None:
                loader = _Loader(parse_json(line))
            elif run := loader.add(parse_json(line)):
                return run
        except XtraceError as error:
            raise XtraceError(f"line {number}: {error}") from None
    raise XtraceError("the trace is cut short" if loader else "the trace is empty")


def _lines(run: Run) -> Iterator[str]:
    yield json.dumps(_header(run))
    for process in run.processes:
        yield json.dumps({"type": "process", **{name: getattr(process, name) for name in _PROCESS_FIELDS}})
    starts = [f'{{"type": "access", "process": {p.index}, "pid": {p.pid}, "op": "' for p in run.processes]
    accesses = iter(run.accesses)
    while some := list(islice(accesses, _LINES_AT_ONCE)):
        yield "\n".join([f'{starts[index]}{op}", "path": {quote(path)}}}' for index, op, path in some])
    before = States.of(run.before)
    for entries in batches(run.pathset.entries):
        modes = [f', "mode": {mode}' if mode else "" for mode in before.modes(map(itemgetter(0), entries))]
        yield f'{{"type": "pathset", "entries": [{", ".join(entries_json(entries, modes))}]}}'
    for outputs in batches(run.pathset.outputs):
        yield f'{{"type": "pathset", "outputs": [{", ".join(map(output_json, outputs))}]}}'
    yield '{"type": "end"}'


def _header(run: Run) -> dict[str, object]:
    context = run.context
    declared = {name: getattr(context.action, name) for name in _DECLARED}
    return {
        "format": FORMAT,
        "version": VERSION,
        "type": "run",
        "action": {"argv": context.action.argv, "cwd": context.cwd, "umask": context.umask, **declared},
        "roots": dict(sorted(context.roots.folders.items())),
        "returncode": run.returncode,
        "started_ns": run.started_ns,
        "ended_ns": run.ended_ns,
        "located": run.knows_location,
        **({"sandboxed": True} if "sandbox" in context.salt else {}),
        **({"image": image} if (image := context.salt.get("image")) else {}),
        **({"needs_confirming": True, "drawers": sorted(run.obtained.drawers)} if run.needs_confirming else {}),
        **variable_fields(run.pathset),
        "incomplete": list(run.incomplete),
        "obstacles": [obstacle._asdict() for obstacle in run.obstacles],
    }


def _text_lines(file: BinaryIO) -> Iterator[str]:
    if not file.seekable():
        file = io.BytesIO(limits.read_limited(file, limits.PIPED_TRACE_BYTES))
    start = file.tell()
    encoding = json.detect_encoding(file.read(4))
    file.seek(start)
    text = io.TextIOWrapper(file, encoding)
    try:
        yield from iter(partial(text.readline, LINE_LIMIT + 1), "")
    except UnicodeDecodeError as error:
        raise XtraceError(f"the trace is not {error.encoding.upper()} text") from None
    finally:
        if not file.closed:
            text.detach()


class _Loader:
    def __init__(self, header: object) -> None:
        check_format(header, FORMAT, VERSION)
        self._processes: list[Process] = []
        self._accesses: list[Access] = []
        self._entries: list[Entry] = []
        self._outputs: list[Output] = []
        self._before: dict[str, State] = {}
        self._run = Run(
            _parse_context(header),
            field(header, "returncode", int),
            self._processes,
            self._accesses,
            Pathset((), (), False, *parse_variable_fields(header)),
            incomplete=texts_field(header, "incomplete"),
            obstacles=list(map(_parse_obstacle, list_field(header, "obstacles"))),
            before=self._before,
            effects={},
            knows_location=field(header, "located", bool),
            started_ns=field(header, "started_ns", int),
            ended_ns=field(header, "ended_ns", int),
            obtained=_parse_obtained(header),
        )

    def add(self, record: object) -> Run | None:
        """Take in one line of a trace. Returns the run once the last line has come."""
        match field(record, "type", str):
            case "access":
                index = self._known(field(record, "process", int))
                if not is_word(op := field(record, "op", str)):
                    raise XtraceError(f"{op[:40]!r} is not the name of an operation")
                self._accesses.append(Access(index, op, field(record, "path", str)))
            case "process":
                self._processes.append(self._parse_process(record))
            case "pathset":
                self._add_pathset(record)
            case "end":
                return self._finish()
            case unknown:
                raise XtraceError(f"the type {unknown[:40]!r} is none of process, access, pathset, end")
        return None

    def _known(self, index: int) -> int:
        if not 0 <= index < len(self._processes):
            raise XtraceError(f"no earlier line describes process {index}")
        return index

    def _parse_process(self, record: object) -> Process:
        if field(record, "index", int) != len(self._processes):
            raise XtraceError(f"expected the process with index {len(self._processes)}")
        parent_index = optional_field(record, "parent_index", int)
        if parent_index is None and self._processes:
            raise XtraceError('"parent_index" is missing')
        return Process(
            len(self._processes),
            field(record, "pid", int),
            optional_field(record, "parent", int),
            None if parent_index is None else self._known(parent_index),
            tuple(texts_field(record, "argv")),
            field(record, "cwd", str),
            field(record, "executable", str),
            field(record, "started_ns", int),
            optional_field(record, "ended_ns", int),
            optional_field(record, "returncode", int),
            field(record, "executed", bool),
            field(record, "clock_watched", bool),
        )

    def _add_pathset(self, record: object) -> None:
        self._outputs += map(parse_output, list_field(record, "outputs"))
        for item in list_field(record, "entries"):
            self._entries.append(entry := parse_entry(item))
            if mode := optional_field(item, "mode", int):
                if not 0 < mode < 1 << 16:
                    raise XtraceError(f"{mode} is no file's mode")
                self._before[entry.path] = State(mode, 0, 0, 0, 0, 0, 0)

    def _finish(self) -> Run:
        self._known(0)
        for obstacle in self._run.obstacles:
            if obstacle.process is not None:
                self._known(obstacle.process)
        entries, outputs = tuple(sorted(self._entries)), tuple(sorted(self._outputs))
        pathset = replace(self._run.pathset, entries=entries, outputs=outputs, located=self._run.knows_location)
        return replace(self._run, pathset=pathset, effects={output.path: Effect() for output in self._outputs})


def _parse_context(header: object) -> Context:
    saved, roots = field(header, "action", dict), field(header, "roots", dict)
    folders = {name: field(roots, name, str) for name in [WORKSPACE, *roots]}
    if relative := [name for name, folder in folders.items() if not folder.startswith("/")]:
        raise XtraceError(f"the root {relative[0]!r} must be an absolute path")
    declared = {name: texts_field(saved, name) for name in _DECLARED}
    action = Action(texts_field(saved, "argv"), cwd=field(saved, "cwd", str), env={}, roots=folders, **declared)
    salt = {"image": image} if (image := optional_field(header, "image", str)) else {}
    if optional_field(header, "sandboxed", bool):
        salt["sandbox"] = ""
    return Context(action, action.cwd, Roots(folders), field(saved, "umask", int), salt=salt)


def _parse_obtained(header: object) -> Obtained:
    """What a saved run obtained, from its header. The outputs may be gone, so there is nothing to search."""
    amounts = Counter[str]([Source.CLOCK] if optional_field(header, "needs_confirming", bool) else [])
    drawers = {process for process in list_field(header, "drawers") if isinstance(process, int)}
    return Obtained(amounts, drawers=drawers, is_searched=True)


def _parse_obstacle(record: object) -> Obstacle:
    return Obstacle(field(record, "reason", str), field(record, "detail", str), optional_field(record, "process", int))
