"""Clang's JSON compilation database."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from typing import BinaryIO

from xtrace.export.processes.compilations import Compilation, compilations
from xtrace.export.request import ExportRequest
from xtrace.record.run import Run


def write_compile_commands(request: ExportRequest, file: BinaryIO) -> None:
    run, timeline = request.run, request.timeline()
    processes = ((process.index, process.parent_index, process.argv, process.cwd) for process in run.processes)
    # A step that hit, or that was stored, hides the processes inside it.
    steps = ((span.id, span.parent, span.argv, span.cwd) for span in timeline.spans if timeline.of_steps)
    found = [one for tree in (processes, steps) for one in _compilations(tree) if _lasted(one.file, run)]
    if not found:
        replayed = len(run.processes) == 1 and not run.processes[0].executable
        request.warn("the run has no compile" + (": it was a hit, whose processes are not known" if replayed else ""))
    # Sorted, so that a parallel build gives the same bytes each time.
    entries = ({name: value for name, value in one._asdict().items() if value} for one in found)
    # Clang misreads an escaped pair of surrogates, so only bytes that are not UTF-8 are escaped.
    lines = sorted({json.dumps(entry, ensure_ascii=False) for entry in entries})
    file.write(("[" + ",".join(f"\n {line}" for line in lines) + "\n]\n").encode(errors="backslashreplace"))


def _compilations(commands: Iterable[tuple[int, int | None, Sequence[str], str]]) -> Iterator[Compilation]:
    """The compilations among these commands.

    What a compiler starts is part of its work, even if it is the real compiler behind a wrapper.
    """
    compiling: set[int] = set()
    for number, parent, argv, cwd in commands:
        if parent in compiling:
            compiling.add(number)
        elif found := compilations(argv, cwd):
            compiling.add(number)
            yield from found


def _lasted(source: str, run: Run) -> bool:
    """Did the source outlast the run? One that the run made and removed, as configure does, is of no use to a tool."""
    return os.path.exists(source) or run.context.roots.rooted(os.path.realpath(source)) in run.before
