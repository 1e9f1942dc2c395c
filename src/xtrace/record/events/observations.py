"""The accesses of each process, collected while the events are played. Tool rules are applied to them afterwards."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Final, NamedTuple

from xtrace.model.reasons import Reason
from xtrace.model.roots import Roots
from xtrace.record.events.accesses import AccessLog
from xtrace.record.fs.tree import Change, PathNode
from xtrace.record.run import Lock, Source
from xtrace.tools.rules import Trait


class AccessBit:
    """What a process learned about a path, as bits."""

    PROBE: Final = 1
    MISS: Final = 2
    LINK: Final = 4
    LIST: Final = 8
    READ: Final = 16
    CARRY: Final = 32  # The content counts though the process did not read it: it was run, renamed or added to.
    STAT: Final = 64  # Comes with one of the first three.
    STAMP: Final = 128  # The details that stat gives count too.

    CONTENT: Final = READ | CARRY


_OPS = {
    AccessBit.PROBE: "probe",
    AccessBit.MISS: "miss",
    AccessBit.LINK: "symlink",
    AccessBit.LIST: "enumerate",
    AccessBit.READ: "read",
    AccessBit.CARRY: "read",
}
_OPS |= {bits | AccessBit.STAT: op for bits, op in _OPS.items()}


def existence_bit(node: PathNode) -> int:
    """The bit for an access that learns only whether the path exists and what type it has."""
    return AccessBit.LINK if node.link else AccessBit.PROBE if node.mode else AccessBit.MISS


class PossibleObstacle(NamedTuple):
    """An obstacle, unless its path is ignored or its process has the trait that waives it."""

    reason: Reason
    process: int | None
    detail: str
    """What the process did, with {} for the path."""
    path: str = ""
    waived_by: Trait | None = None


class Observations:
    """All that the processes of one run learned and did, before any rule is applied."""

    def __init__(self, process_count: int, roots: Roots) -> None:
        self.accesses = AccessLog(roots)
        self.inputs: list[dict[PathNode, int]] = [{} for _ in range(process_count)]
        """For each process, the AccessBits of each path that it used in its state from before the run."""
        self.read_produced: defaultdict[int, list[PathNode]] = defaultdict(list)
        self.stat_produced: defaultdict[int, list[PathNode]] = defaultdict(list)
        self.timed_steps: list[tuple[int, list[PathNode], list[PathNode]]] = []
        """For each step that used the times of files that the run made: its process, its outputs and those files."""
        self.written: defaultdict[int, list[PathNode]] = defaultdict(list)
        self.written_then_replaced: set[PathNode] = set()
        self.redirected: defaultdict[int, set[int]] = defaultdict(set)
        """The inodes of files that a process read as its stdin, and so may not have opened itself."""
        self.failed_reads: defaultdict[int, list[PathNode]] = defaultdict(list)
        """The absent files that each process tried to open for reading."""
        self.ordered: set[PathNode] = set()
        """The inputs whose times were compared with those of other files. `stamp_ordered` pins them."""
        self.set_times: set[int] = set()
        self.steps_set_times = False
        """A step gave an output a time, which others may have compared before the file was changed or removed."""
        self.dated: defaultdict[int, list[PathNode]] = defaultdict(list)
        """The files whose times each process set explicitly."""
        self.set_folder_times: set[int] = set()
        self.opened_random_device: set[int] = set()
        self.asked_host: set[int] = set()
        self.asked_interfaces: set[int] = set()
        self.counted_processors: set[int] = set()
        """The processes that read /proc/cpuinfo because a command line named it."""
        self.told_places: set[tuple[int, str]] = set()
        """Absolute paths that the kernel told a process, such as its working directory."""
        self.entered: set[tuple[int, str]] = set()
        """Paths that a process may have given to chdir, as it spelled them. The log does not tell that from access."""
        self.not_entered: set[tuple[int, str]] = set()
        """Such paths that did not exist."""
        self.sought_along_path: set[str] = set()
        """The names that were looked up in the folders where a search along PATH begins."""
        self.asked_affinity: set[int] = set()
        self.asked_limits: set[int] = set()
        self.readings: list[tuple[int, Source, int]] = []
        """Each use of a clock or of chance: the process, the source, and the number of random bytes."""
        self.draws: list[tuple[int, bytes]] = []
        self.drew_names: set[int] = set()
        """The processes for which the C library drew the name of a temporary file."""
        self.used_fstat: set[int] = set()
        self.ran_produced: set[int] = set()
        """The processes that executed a program or script which the run had made."""
        self.made_exclusively: dict[PathNode, int] = {}
        """The paths that a process made by a call which fails if the path exists."""
        self.locked: set[str] = set()
        """The real paths of files that were locked."""
        self.merged_steps: set[int] = set()
        """The processes that a step's summary stands for."""
        self.obtained_by_steps: Counter[str] = Counter()
        self.valid_until = 0
        self.locks_of_steps: list[Lock] = []
        self.asked_variables: defaultdict[int, set[str]] = defaultdict(set)
        self.variables_of_steps: set[str] = set()
        self.searches_of_steps: set[str] = set()
        self.read_by_steps: set[str] = set()
        """The rooted inputs of the steps that did not search theirs for names of variables, the toolchain's aside."""
        self.steps_pin_loader_cache = False
        self.obstacles: dict[PossibleObstacle, None] = {}

    def access(self, process: int, node: PathNode, bits: int, op: str = "") -> None:
        inputs = self.inputs[process]
        if not node.produced and node not in inputs:
            inputs[node] = bits
            self.accesses.fields += (process, op or _OPS[bits], node.path)
            return
        self.accesses.add(process, op or _OPS[bits], node.path)
        if not node.produced:
            inputs[node] |= bits
        elif node.mode and node.change:
            self._access_produced(process, node, node.change, bits)
            if op == "exec":
                self.ran_produced.add(process)

    def traverse(self, process: int, trail: Iterable[PathNode]) -> None:
        """Add the links and folders that the resolution of a path depended on."""
        inputs = self.inputs[process]
        for node in trail:
            if node not in inputs:
                self.access(process, node, existence_bit(node))

    def pin(self, process: int, node: PathNode, bits: int) -> None:
        """Make the state before the run count, whatever stands at the place now."""
        inputs = self.inputs[process]
        inputs[node] = inputs.get(node, 0) | bits

    def refused_in(self, process: int, folder: PathNode) -> None:
        """Pin a folder in which a call was refused, whatever the rules say, since its mode may explain the error."""
        self.traverse(process, [folder])
        if not folder.produced and folder.mode:
            folder.pins |= AccessBit.PROBE

    def add_obstacle(
        self, reason: Reason, process: int | None, detail: str, path: str = "", waived_by: Trait | None = None
    ) -> None:
        self.obstacles[PossibleObstacle(reason, process, detail, path, waived_by)] = None

    def add_mismatch(self, process: int, node: PathNode) -> None:
        """The event disagrees with the tree, so something else has changed the file."""
        self.add_obstacle(Reason.INPUT_CHANGED, process, "saw another {} than is there now", node.path)

    def _access_produced(self, process: int, node: PathNode, change: Change, bits: int) -> None:
        change.mode_seen |= change.in_place and not change.mode_set
        if bits & AccessBit.READ:
            self.read_produced[process].append(node)
        elif bits & AccessBit.STAT:
            self.stat_produced[process].append(node)
        if change.origin:
            self.pin(process, change.origin, bits)
