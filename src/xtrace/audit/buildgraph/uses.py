"""What the steps did with each file."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.invocations import Invocations
from xtrace.audit.buildgraph.steps import Steps, TargetStep
from xtrace.evidence.places import KERNEL_FOLDERS
from xtrace.evidence.run_index import READS, WRITES
from xtrace.record.run import Access

# Tools keep these for themselves, and are made to share them.
_TOOLS_OWN = re.compile(
    r"/(?:__pycache__|hsperfdata_[^/]+|autom4te\.cache|CMakeFiles/Progress|meson-(?:private|logs))(?:/|$)"
    r"|/CMakeFiles/.*(?:\.cmake|\.rsp|/link\.txt)$|/\.git(?:$|/(?!HEAD$))|/(?:config\.log|\.ninja_\w+|\.dirstamp)$"
)
# Automake runs these as it would run installed programs.
_AUTOTOOLS_SCRIPT = re.compile(r"/(?:libtool|depcomp|compile|install-sh|missing|ylwrap|ar-lib|test-driver|py-compile)$")
_BYTECODE = re.compile(r"(.*)/__pycache__/([^/.]+)\.[^/]*pyc")

Users = dict[TargetStep, int]
"""Steps in the order in which they came to a file, each with the process that did."""


@dataclass(slots=True)
class Uses:
    """The steps that wrote, read or looked for one path."""

    path: str
    writers: Users = field(default_factory=dict)
    """With those that removed it."""
    readers: Users = field(default_factory=dict)
    followers: Users = field(default_factory=dict)
    """They went through it as a link."""
    probers: Users = field(default_factory=dict)
    missers: set[TargetStep] = field(default_factory=set)
    early: set[TargetStep] = field(default_factory=set)
    """They read it before a step changed it."""
    folder_maker: TargetStep | None = None

    @property
    def failures(self) -> Users:
        """The steps that missed the path and then failed."""
        return {step: process for step, process in self.probers.items() if step.has_failed and step in self.missers}


class UseFinder:
    """Gathers the `Uses` of each path from a run's accesses."""

    def __init__(self, invocations: Invocations, steps: Steps, audited: AuditedRun) -> None:
        self._invocations, self._steps, self._audited = invocations, steps, audited
        self._is_ignored = audited.context.matcher(audited.action.ignore)
        self._is_automake = any(path.endswith(("/Makefile.am", "/config.status")) for path in audited.by_path)
        self._bytecode_reads: dict[str, list[Access]] = defaultdict(list)
        for path, accesses in audited.by_path.items():
            # Python reads a module's bytecode in its place, as long as the source has not changed.
            if path.endswith(".pyc") and (found := _BYTECODE.fullmatch(path)):
                self._bytecode_reads[f"{found[1]}/{found[2]}.py"] += (each for each in accesses if each.op == "read")

    def find(self) -> dict[str, Uses]:
        found = (
            self._gather(path, (*accesses, *self._bytecode_reads.get(path, ())))
            for path, accesses in self._audited.by_path.items()
            if self._counts(path, accesses)
        )
        return {uses.path: uses for uses in found if uses.writers or uses.readers or uses.folder_maker or uses.failures}

    def _counts(self, path: str, accesses: list[Access]) -> bool:
        audited = self._audited
        if path.startswith(KERNEL_FOLDERS) or _TOOLS_OWN.search(path) or self._is_ignored(audited.absolute(path)):
            return False
        if path.startswith(f"{audited.places.home}/.") or (self._is_automake and _AUTOTOOLS_SCRIPT.search(path)):
            return False
        writers = [access.process for access in accesses if access.op in WRITES and access.op != "mkdir"]
        # The build tool writes a response file anew for each run of its step.
        if any(process in self._invocations.tool_of for process in writers):
            return False
        return bool(writers) or not audited.places.system_folder(path)

    def _gather(self, path: str, accesses: Iterable[Access]) -> Uses:
        uses = Uses(path)
        is_folder = self._audited.was_folder(path)
        for process, op, _ in accesses:
            is_folder |= op == "mkdir"
            job = self._invocations.job_of.get(process)
            if job and (step := self._steps.of_job.get(job)) and (op in WRITES or not job.is_housekeeping):
                _note(uses, step, process, op)
        if is_folder:
            return Uses(path, probers=uses.probers, missers=uses.missers, folder_maker=uses.folder_maker)
        for users in (uses.readers, uses.followers, uses.probers):
            for step in users.keys() & uses.writers.keys():
                del users[step]
        return uses


def _note(uses: Uses, step: TargetStep, process: int, op: str) -> None:
    if op == "mkdir":
        uses.folder_maker = step
    elif op in WRITES or op == "delete":
        if step not in uses.writers:
            uses.writers[step] = process
            uses.early.update(uses.readers)
    elif op in READS:
        uses.readers.setdefault(step, process)
    elif op == "symlink":
        uses.followers.setdefault(step, process)
    elif op in ("probe", "miss"):
        uses.probers.setdefault(step, process)
        if op == "miss":
            uses.missers.add(step)
