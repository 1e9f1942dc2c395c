"""The names of a run's processes, and the chain of programs above each."""

import os
import re
from collections.abc import Iterator, Sequence

from xtrace.tools.programs import ProgramKind, program_name, programs_of
from xtrace.trace.events import Process

_INTERPRETERS = programs_of(ProgramKind.SHELL | ProgramKind.INTERPRETER)
_INLINE_CODE = re.compile(r"-\w*c")


class Lineage:
    """The names and ancestors of a run's processes, by index."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self._processes = processes

    def name(self, index: int) -> str:
        process = self._processes[index]
        return os.path.basename(process.argv[0] if process.argv else "") or os.path.basename(process.executable)

    def names(self, index: int) -> set[str]:
        """Every name of a process: `cc`, `gcc`, `x86_64-linux-gnu-gcc-12`, or the name of its script."""
        process = self._processes[index]
        program = program_name(process.executable)
        names = {self.name(index), program, os.path.basename(process.executable)}
        if program in _INTERPRETERS and not any(map(_INLINE_CODE.fullmatch, process.argv[1:3])):
            names.update([os.path.basename(word) for word in process.argv[1:3] if not word.startswith("-")][:1])
        return names

    def upwards(self, index: int | None) -> Iterator[int]:
        """The process, its parent, and so on to the command."""
        while index is not None:
            yield index
            index = self._processes[index].parent_index

    def chain(self, index: int) -> tuple[str, ...]:
        """The programs from the command down to a process. A fork is no program of its own."""
        programs = [i for i in self.upwards(index) if self._processes[i].executed] or [index]
        return tuple(map(self.name, reversed(programs)))
