"""The run that the checks examine."""

import os
import re
import shlex
from functools import cached_property

from xtrace.audit.buildgraph.invocations import Invocations, Job
from xtrace.audit.finding import BuildTarget, Finding
from xtrace.audit.rules import RULES, Level
from xtrace.evidence.run_index import RunIndex
from xtrace.model.pathset import OutputKind
from xtrace.record.run import Run

# A build tool's notes to itself hold times and paths, and are no part of what it builds.
_BOOKKEEPING = re.compile(r"/\.ninja_(log|deps)$|/CMakeFiles/.*\.(d|make|internal|ts)$")
_WILDCARD_PART = re.compile(r"(?:\$\{\w+\})?+(?:[^*?\[{]*/)?+(.*[*?\[{].*)", re.DOTALL)


class AuditedRun(RunIndex):
    """A run as the audit's checks see it, with helpers for wording their findings."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.target_of_job: dict[Job, BuildTarget] = {}
        """Filled in by the check of the build's graph, which has to ask make or ninja."""
        self._first_processes: dict[frozenset[str], int | None] = {}

    def finding(
        self,
        rule: str,
        path: str,
        process: int | None,
        message: str,
        fix: str,
        *,
        level: Level | None = None,
        member: str = "",
        factor: str | None = None,
    ) -> Finding:
        chain = () if process is None else self.lineage.chain(process)
        return Finding(rule, level or RULES[rule].level, path, message, fix, process, chain, member, factor)

    @cached_property
    def invocations(self) -> Invocations:
        return Invocations(self.run.processes)

    @cached_property
    def is_cmake_build(self) -> bool:
        return any("/CMakeFiles/" in output.path for output in self.run.pathset.outputs)

    def first_process(self, names: frozenset[str]) -> int | None:
        """The first that has one of these names."""
        if names not in self._first_processes:
            named = (each.index for each in self.run.processes if self.lineage.names(each.index) & names)
            self._first_processes[names] = next(named, None)
        return self._first_processes[names]

    def name(self, process: int | None) -> str:
        return "the command" if process is None else self.lineage.name(process)

    def creator(self, path: str) -> int | None:
        """The process that made a file, unless anything had seen one there before."""
        first = next((access for access in self.by_path.get(path, ()) if access.op != "miss"), None)
        return first.process if first and first.op in ("create", "link", "rename") else None

    def spell(self, path: str) -> str:
        """A rooted path as the user would type it in the working directory."""
        return os.path.relpath(self.absolute(path), self.context.cwd) if path.startswith("${ROOT}") else path

    @cached_property
    def products(self) -> dict[str, OutputKind]:
        """The files and links that the command is run for: the declared outputs, or else all but a tool's own."""
        left = {path: kind for path, kind in self.run.pathset.outputs if kind in (OutputKind.FILE, OutputKind.SYMLINK)}
        if self.action.outputs:
            is_declared = self.context.matcher(self.action.outputs)
            return {path: kind for path, kind in left.items() if is_declared(self.absolute(path))}
        return {path: kind for path, kind in left.items() if not self._is_tools_own(path)}

    def _is_tools_own(self, path: str) -> bool:
        in_dot_folder = path.startswith(f"{self.places.home}/.") and not path.startswith(f"{self.places.home}/.local/")
        return in_dot_folder or bool(_BOOKKEEPING.search(path))


def wildcard_part(glob: str) -> str:
    """The end of a glob, from its first name that has a wildcard. Empty if none has."""
    found = _WILDCARD_PART.match(glob)
    return found[1] if found else ""


def has_wildcard(glob: str) -> bool:
    return bool(wildcard_part(glob))


def rooted_glob(glob: str, audited: AuditedRun) -> str:
    absolute = os.path.join(audited.context.cwd, audited.absolute(glob))
    return audited.roots.rooted(os.path.normpath(absolute))


def add_flag(flag: str, path: str, audited: AuditedRun) -> str:
    if path.startswith("/") and audited.places.is_in_home(path) and path != audited.places.home:
        return f"add {flag} ~/{shlex.quote(os.path.relpath(path, audited.places.home))}"
    spelled = audited.spell(path)
    return f"add {flag}{'=' if spelled.startswith('-') else ' '}{shlex.quote(spelled)}"
