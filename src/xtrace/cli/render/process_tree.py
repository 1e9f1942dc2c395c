"""Draws a run's processes as a tree, with what each did."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType

from xtrace.cli.render.terminal import Painter, command_line, printable
from xtrace.model.access_words import PLAIN_WORDS
from xtrace.record.run import Access, Run
from xtrace.trace.events import Process

STYLE_OF_OP = {
    "read": "green",
    "exec": "green",
    "probe": "cyan",
    "symlink": "cyan",
    "miss": "yellow",
    "enumerate": "blue",
}
COMMAND_WIDTH = 72
# A long chain of execs or forks must not make every line as long as the chain.
INDENT_LIMIT = 40


def name_of(process: Process) -> str:
    return os.path.basename(process.argv[0] if process.argv else process.executable)


def access_line(op: str, path: str, paint: Painter, words: Mapping[str, str] = MappingProxyType({})) -> str:
    return f"{paint(f'{words.get(op, op):<10}', STYLE_OF_OP.get(op, 'magenta'))} {printable(path)}".rstrip()


def ending(returncode: int) -> str:
    return f"signal {-returncode}" if returncode < 0 else f"exit {returncode}"


def tree_lines(run: Run, accesses: Iterable[Access], *, keep_idle: bool) -> Iterator[str]:
    """Each access under its process. Without `keep_idle`, only the branches that lead to one."""
    paint, by_process = Painter(), _by_process(accesses)
    shown = set(range(len(run.processes))) if keep_idle else _with_ancestors(run.processes, by_process)
    for indent, process in _walk([process for process in run.processes if process.index in shown]):
        yield f"{indent}{_heading(process, command_line(process.argv), paint)}"
        for access in by_process[process.index]:
            yield f"{indent}  {access_line(access.op, access.path, paint)}"


def outline_lines(run: Run) -> Iterator[str]:
    """A line for each process, which counts its accesses."""
    paint, by_process = Painter(), _by_process(run.accesses)
    for indent, process in _walk(run.processes):
        command = command_line([name_of(process), *process.argv[1:]])
        if len(command) > COMMAND_WIDTH:
            command = command[: COMMAND_WIDTH - 3] + "..."
        counts = count_text(Counter(access.op for access in by_process[process.index]))
        yield f"{indent}{_heading(process, command, paint)}  {paint(counts, 'dim')}".rstrip()


def count_text(counts: Mapping[str, int]) -> str:
    order = [*(op for op in STYLE_OF_OP if op in counts), *sorted(op for op in counts if op not in STYLE_OF_OP)]
    return printable(", ".join(f"{counts[op]} {PLAIN_WORDS.get(op, op)}" for op in order))


def _heading(process: Process, command: str, paint: Painter) -> str:
    notes = [f"pid {process.pid}"]
    if not process.executed:
        notes.append("fork")
    if process.returncode:
        notes.append(ending(process.returncode))
    return f"{paint(command, 'bold')} [{', '.join(notes)}]"


def _by_process(accesses: Iterable[Access]) -> dict[int, list[Access]]:
    groups = defaultdict(list)
    for access in accesses:
        groups[access.process].append(access)
    return groups


def _with_ancestors(processes: Sequence[Process], indexes: Iterable[int]) -> set[int]:
    found: set[int] = set()
    index: int | None
    for index in indexes:
        while index is not None and index not in found:
            found.add(index)
            index = processes[index].parent_index
    return found


def _walk(processes: Sequence[Process]) -> Iterator[tuple[str, Process]]:
    """The processes, depth first, each with its indentation."""
    children = defaultdict(list)
    for process in reversed(processes):
        children[process.parent_index].append(process)
    stack = [(0, process) for process in children[None]]
    while stack:
        depth, process = stack.pop()
        yield "  " * min(depth, INDENT_LIMIT), process
        stack += [(depth + 1, child) for child in children[process.index]]
