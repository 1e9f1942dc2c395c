"""`xtrace show`: a recorded run, for people or as JSON."""

import fnmatch
import json
import os
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable

from xtrace.cli.recorded import add_run_argument, load_recorded
from xtrace.cli.render import show_steps
from xtrace.cli.render.process_tree import name_of, tree_lines
from xtrace.cli.render.summary import history_line, summary_lines
from xtrace.cli.run_analysis import RunAnalysis, add_step_options
from xtrace.driver.call import Call
from xtrace.driver.output.reports import result_fields
from xtrace.history.entry import HistoryEntry
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import variable_fields
from xtrace.record.run import Access, Run

KINDS = (
    *("read", "probe", "miss", "enumerate", "symlink", "exec"),
    *("write", "create", "mkdir", "link", "rename", "delete", "chmod", "chown", "utime", "xattr"),
    *("socket", "descriptor", "clock", "cwd", "uname"),
)


def add_arguments(parser: ArgumentParser) -> None:
    add_run_argument(parser)
    parser.add_argument("--list", action="store_true", help="list the runs in this workspace, newest first")
    parser.add_argument("--tree", action="store_true", help="show every access under its process; filters imply it")
    parser.add_argument("--all", action="store_true", help="cut no list short, and fold no routine lookups")
    add_step_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    filters = parser.add_argument_group("filters, each of which can be repeated")
    filters.add_argument(
        "--kind",
        action="append",
        choices=KINDS,
        metavar="KIND",
        help="read, write, miss (absent), probe (checked), enumerate (listed)...",
    )
    filters.add_argument("--path", action="append", metavar="PATTERN", help="a file, a folder, or a name such as '*.h'")
    filters.add_argument("--process", action="append", metavar="NAME", help="a program's name or a pid")


def main(call: Call) -> int:
    options = call.options
    filtered = bool(options.kind or options.path or options.process)
    of_accesses, of_steps = filtered or options.tree, options.steps or options.step is not None
    if options.list:
        if of_accesses or of_steps or options.run:
            raise XtraceError("--list shows all runs, so it goes with --json alone")
        _list_runs(call.history.entries(), options.json)
        return 0
    if of_accesses and of_steps:
        raise XtraceError("--tree and the filters show processes, so they do not go with --steps or --step")
    entry, run = load_recorded(call)
    if not of_accesses and (analysis := RunAnalysis(call, entry, run)).has_steps():
        _show_build(analysis, options)
        return 0
    accesses = list(filter(_filter(call, run), run.accesses)) if filtered else run.accesses
    if options.json:
        print(json.dumps(_document(entry, run, accesses)))
    elif of_accesses:
        _print(tree_lines(run, accesses, keep_idle=not filtered))
    else:
        _print(summary_lines(entry, run, in_full=options.all))
    return 0


def _show_build(analysis: RunAnalysis, options: Namespace) -> None:
    entry, run = analysis.entry, analysis.run
    step = None if options.step is None else analysis.step(options.step)
    if step and options.json:
        print(json.dumps({"format": "xtrace-step", "version": 1, **show_steps.one_step_fields(analysis, step)}))
    elif step:
        _print(show_steps.one_step_lines(analysis, step, in_full=options.all))
    elif options.json:
        print(json.dumps({**_document(entry, run, run.accesses), "build": show_steps.build_fields(analysis)}))
    elif options.steps:
        _print(show_steps.every_step_lines(analysis))
    else:
        sections = show_steps.build_sections(analysis, in_full=options.all)
        _print(summary_lines(entry, run, show_steps.step_counts(analysis), sections, in_full=options.all))


def _print(lines: Iterable[str]) -> None:
    for line in lines:
        print(line)


def _list_runs(entries: Iterable[HistoryEntry], as_json: bool) -> None:
    if as_json:
        print(json.dumps({"format": "xtrace-runs", "version": 1, "runs": list(map(_entry_fields, entries))}))
    else:
        _print(map(history_line, entries))


def _filter(call: Call, run: Run) -> Callable[[Access], bool]:
    kinds, patterns, names = call.options.kind, call.options.path, call.options.process
    chosen = {
        process.index
        for process in run.processes
        if not names or {name_of(process), os.path.basename(process.executable), str(process.pid)} & set(names)
    }
    matchers = [_path_matcher(call, run, pattern) for pattern in patterns or ()]
    return lambda access: (
        access.process in chosen
        and (not kinds or access.op in kinds)
        and (not matchers or any(matches(access.path) for matches in matchers))
    )


def _path_matcher(call: Call, run: Run, pattern: str) -> Callable[[str], bool]:
    """A test for --path. As in `find`, a pattern without a slash fits a file's name, and `*` crosses folders."""
    whole = pattern if pattern.startswith("${") else run.context.roots.rooted(os.path.realpath(call.path(pattern)))
    below = whole.rstrip("/") + "/"
    return lambda path: (
        path == whole
        or path.startswith(below)
        or fnmatch.fnmatchcase(path, whole)
        or fnmatch.fnmatchcase(os.path.basename(path), pattern)
    )


def _entry_fields(entry: HistoryEntry) -> dict[str, object]:
    times = {"started_ns": entry.started_ns, "ended_ns": entry.ended_ns}
    return {**result_fields(entry), "argv": entry.argv, "cwd": entry.cwd, **times}


def _document(entry: HistoryEntry, run: Run, accesses: Iterable[Access]) -> dict[str, object]:
    columns = ("index", "pid", "parent", "parent_index", "argv", "cwd", "executable", "returncode")
    return {
        "format": "xtrace-show",
        "version": 1,
        **_entry_fields(entry),
        "roots": run.context.roots.folders,
        "incomplete": list(run.incomplete),
        "obstacles": [obstacle._asdict() for obstacle in run.obstacles],
        "processes": [{name: getattr(process, name) for name in columns} for process in run.processes],
        "accesses": [{"pid": run.processes[access.process].pid, **access._asdict()} for access in accesses],
        "entries": [{"path": item.path, "kind": item.kind} for item in run.pathset.entries],
        **variable_fields(run.pathset),
        "outputs": [output._asdict() for output in run.pathset.outputs],
    }
