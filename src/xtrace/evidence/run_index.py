"""Looking up a run's accesses by path or by operation."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from stat import S_ISDIR

from xtrace.evidence.places import Places
from xtrace.model.pathset import Kind
from xtrace.record.derive.lineage import Lineage
from xtrace.record.derive.program_inputs import time_zones_among
from xtrace.record.events.accesses import AccessLog
from xtrace.record.run import Access, Run

READS = frozenset({"read", "exec"})
WRITES = frozenset({"write", "create", "mkdir", "link", "rename"})
CHANGES = WRITES | {"delete", "chmod", "chown", "utime", "xattr"}


class RunIndex:
    """A run with its accesses indexed by rooted path and by operation."""

    def __init__(self, run: Run) -> None:
        self.run, self.context = run, run.context
        self.action, self.roots = run.context.action, run.context.roots
        self.lineage = Lineage(run.processes)

    @cached_property
    def by_path(self) -> dict[str, list[Access]]:
        accesses = defaultdict(list)
        for access in self.run.accesses:
            accesses[access.path].append(access)
        return accesses

    @cached_property
    def by_op(self) -> dict[str, list[Access]]:
        accesses = defaultdict(list)
        for access in self.run.accesses:
            accesses[access.op].append(access)
        return accesses

    @cached_property
    def places(self) -> Places:
        return Places(self.run, (access.path for op in ("exec", "symlink") for access in self.by_op[op]))

    @property
    def clock_readers(self) -> set[int]:
        """The processes that formatted the present time. Like `zone_accesses`, it spares a large run the indexes."""
        if isinstance(log := self.run.accesses, AccessLog):
            return {process for process, _ in log.of("clock")}
        return {access.process for access in self.by_op["clock"]}

    @property
    def zone_accesses(self) -> Sequence[Access]:
        """Accesses that include all those of time zones."""
        log = self.run.accesses
        return log.about(time_zones_among) if isinstance(log, AccessLog) else log

    def users(self, path: str, ops: Iterable[str]) -> list[int | None]:
        """The processes that did one of these to a rooted path, in order. [None] if the trace names none."""
        found: list[int | None] = [access.process for access in self.by_path.get(path, ()) if access.op in ops]
        return list(dict.fromkeys(found)) or [None]

    def writer(self, path: str) -> int | None:
        """The last process that gave an output its content."""
        return self.users(path, WRITES)[-1]

    def absolute(self, path: str) -> str:
        return self.roots.absolute(path)

    def on_disk(self, path: str) -> str:
        """Where we can open the file with this rooted path."""
        absolute = self.absolute(path)
        return self.context.place_of(absolute)

    def was_folder(self, path: str) -> bool:
        state = self.run.before.get(path)
        return bool(state and S_ISDIR(state.mode))

    def ran(self, *programs: str) -> bool:
        return not self._programs.isdisjoint(programs)

    @cached_property
    def _programs(self) -> set[str]:
        return {name for process in self.run.processes for name in self.lineage.names(process.index)}

    @cached_property
    def files_read(self) -> list[str]:
        return [entry.path for entry in self.run.pathset.entries if entry.kind is Kind.READ]
