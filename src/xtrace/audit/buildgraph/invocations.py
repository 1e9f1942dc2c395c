"""The runs of make and ninja in a process tree, and the jobs that each one started."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from xtrace.tools.programs import BUILD_LANGUAGES, program_name
from xtrace.trace.events import Process

# These maintain the build's own files, and keep track of what they read in their own ways.
_HOUSEKEEPING = re.compile(
    r"cmake\S* (?:-E cmake_(?:depends|progress_\w+|echo_color|autogen)|.*--(?:check-build-system|regenerate-during))"
    r"|\bconfig\.status\b|/missing'? (?:aclocal|auto)|--internal regenerate|\bgn\b.* --regeneration"
)


@dataclass(eq=False)
class Invocation:
    """One run of make or ninja, with the jobs that it started."""

    tool: str
    process: Process
    parent: "Job | None"
    jobs: list["Job"] = field(default_factory=list)
    indexes: set[int] = field(default_factory=set)
    """Its processes: make starts over when it has remade a makefile."""
    read: set[str] = field(default_factory=set)
    probed: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)
    """All by the tool itself, as rooted paths."""


@dataclass(eq=False, slots=True)
class Job:
    """A child process of a build tool with its descendants, except the jobs of a nested build tool."""

    process: Process
    invocation: Invocation
    is_housekeeping: bool
    runs_tool: bool = False
    written: set[str] = field(default_factory=set)
    """Rooted paths of files."""


class Invocations:
    """All runs of make and ninja in a process tree, and the job or tool that each process belongs to."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self.all: list[Invocation] = []
        """Each comes after the one that started it."""
        self.job_of: dict[int, Job] = {}
        self.tool_of: dict[int, Invocation] = {}
        for process in processes:
            self._place(process)

    def _place(self, process: Process) -> None:
        above = -1 if process.parent_index is None else process.parent_index
        job, starter = self.job_of.get(above), self.tool_of.get(above)
        tool = BUILD_LANGUAGES.get(program_name(process.executable))
        if starter and tool and process.pid == starter.process.pid:
            self._join(process, starter)
            return
        if job and process.ended_ns is None:
            return  # A server, such as sccache's, works for other jobs than the one that started it.
        if starter:
            job = Job(process, starter, bool(_HOUSEKEEPING.search(" ".join(process.argv))))
            starter.jobs.append(job)
        if tool and process.executed and not (job and job.is_housekeeping):
            self.all.append(Invocation(tool, process, job))
            self._join(process, self.all[-1])
            if job:
                job.runs_tool = True
        elif job:
            self.job_of[process.index] = job

    def _join(self, process: Process, invocation: Invocation) -> None:
        invocation.indexes.add(process.index)
        self.tool_of[process.index] = invocation
