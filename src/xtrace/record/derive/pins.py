"""From what each process learned to what the run depends on. This is where the tool rules relax and tighten."""

from stat import S_ISDIR, S_ISREG

from xtrace.model.host import AFFINITY_FILE, LIMITS_FILE
from xtrace.model.roots import Roots
from xtrace.record.derive.compiler_times import untimed_inputs
from xtrace.record.derive.program_inputs import is_runtime_file
from xtrace.record.derive.time_order import only_compares_times
from xtrace.record.derive.traits import Program, Programs
from xtrace.record.events.kernel import HOST_FILES, PROCESSOR_FILE, PROCESSORS_ONLINE
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.events.sockets import INTERFACE_FILES
from xtrace.record.fs.tree import Change, PathNode, Tree
from xtrace.record.run import Lock
from xtrace.tools.programs import MAKES
from xtrace.tools.rules import Trait

_STAT, _STAMP = AccessBit.STAT, AccessBit.STAMP


def set_pins(tree: Tree, observed: Observations, programs: Programs, roots: Roots) -> None:
    root_nodes = [tree.at(folder) for _, folder in roots.deepest_first]
    down_to_roots = {node for root in root_nodes for node in (root, *root.ancestors())}
    for process, inputs in enumerate(observed.inputs):
        program = programs[process]
        uses_times = process in observed.set_times or program.has(Trait.USES_TIMES)
        ignores_files = program.has(Trait.IGNORES_FILES)
        is_untimed = untimed_inputs(program, tree) if uses_times and process not in observed.set_times else None
        compares_times = uses_times and bool(inputs) and only_compares_times(program, observed, roots)
        for node, bits in inputs.items():
            if ignores_files and program.has_for(Trait.IGNORES_FILES, node.path):
                continue
            if node.change and _is_old_output(node, node.change, bits, program, programs):
                continue
            if node in down_to_roots and _is_only_traversed(bits, program):
                continue
            node.pins |= bits
            if is_untimed and S_ISREG(node.found_mode) and _is_source(node, bits) and is_untimed(node):
                node.pins |= AccessBit.READ  # clang checks the size of a header that it only stats.
            elif (uses_times or bits & _STAT) and node.found and not node.kernel:
                if S_ISREG(node.found_mode):
                    is_stamped = _uses_file_time(node, bits, program, uses_times)
                else:
                    is_stamped = _copies_folder_time(node, bits, process, program, observed)
                    is_stamped = is_stamped or _is_dated_folder(node, bits, program, tree, roots)
                if is_stamped and compares_times and S_ISREG(node.found_mode):
                    observed.ordered.add(node)
                elif is_stamped:
                    node.pins |= _STAMP
        if uses_times and process in observed.redirected:
            _stamp_redirected(observed.redirected[process], program, observed)
    _pin_machine(tree, observed, programs)
    _forget_ignored_changes(tree, programs)


def _is_source(node: PathNode, bits: int) -> bool:
    return bool(bits & (AccessBit.READ | AccessBit.STAT)) and not (node.kernel or node.change)


def _forget_ignored_changes(tree: Tree, programs: Programs) -> None:
    if any(program.has(Trait.IGNORES_FILES) for program in programs.all):
        tree.changed = [
            node
            for node in tree.changed
            if not (node.change and programs[node.change.process].has_for(Trait.IGNORES_FILES, node.path))
        ]


def _is_old_output(node: PathNode, change: Change, bits: int, program: Program, programs: Programs) -> bool:
    """Did a tool merely look at a file that it, or a tool that it started, went on to replace?"""
    if (
        bits & AccessBit.CONTENT
        or not (node.produced and S_ISREG(node.mode))
        or (node.found and not S_ISREG(node.found_mode))
    ):
        return False
    writer: Program | None = programs[change.process]
    if writer is program and bits & AccessBit.STAT and program.has_for(Trait.IGNORES_OLD_OUTPUT, node.path):
        change.in_place = False  # Had it found a file there, it would have removed it.
    while writer and writer.has(Trait.IGNORES_OLD_OUTPUT):
        if writer is program:
            return True
        writer = writer.parent
    return False


def _is_dated_folder(node: PathNode, bits: int, program: Program, tree: Tree, roots: Roots) -> bool:
    """Does the folder's time count, as a prerequisite's does in make? Not if it gains members in the run."""
    is_statted = bits & ~AccessBit.LIST == AccessBit.STAT | AccessBit.PROBE
    is_searched = bits & AccessBit.LIST and program.name not in MAKES
    before = node.before if is_statted and not is_searched and S_ISDIR(node.found_mode) else None
    if not before or not program.has(Trait.USES_TIMES) or node.change or tree.is_recent(before.ctime_ns):
        return False
    return "}/" in roots.rooted(node.path) and not f"{program.process.cwd}/".startswith(f"{node.path}/")


def _is_only_traversed(bits: int, program: Program) -> bool:
    """Did the program merely pass through this folder?

    realpath and a check of $PWD probe each folder on the way. Another checkout lies below other folders.
    """
    return bits & ~AccessBit.STAT == AccessBit.PROBE and program.has(Trait.IGNORES_CWD)


def _copies_folder_time(node: PathNode, bits: int, process: int, program: Program, observed: Observations) -> bool:
    """Does the process use the time of this folder, or of anything else that is no regular file?"""
    if not bits & AccessBit.STAT:
        return False
    if process in observed.set_folder_times and bits & (AccessBit.LIST | AccessBit.LINK):
        return True
    is_on_the_way = f"{program.process.cwd}/".startswith(f"{node.path}/") and _is_only_traversed(bits, program)
    return program.has(Trait.USES_FOLDER_TIMES) and not is_on_the_way


def _uses_file_time(node: PathNode, bits: int, program: Program, uses_times: bool) -> bool:
    if uses_times:
        return bool(bits & _STAT) or (bool(bits & AccessBit.READ) and not is_runtime_file(node))
    return not bits & AccessBit.READ and not program.has_for(Trait.IGNORES_TIMES, node.path)


def _stamp_redirected(inodes: set[int], program: Program | None, observed: Observations) -> None:
    """Stamp the files that a program got through a redirection.

    In `gzip <f`, the shell opens the file and gzip stores its time.
    """
    while program:
        for index in program.indexes:
            for node, bits in observed.inputs[index].items():
                if bits & AccessBit.READ and node.inode in inodes:
                    node.pins |= AccessBit.STAMP
        program = program.parent


def _pin_machine(tree: Tree, observed: Observations, programs: Programs) -> None:
    """What a program asks the kernel or the processor directly is pinned through the files that say the same."""
    if not all(programs[process].has(Trait.IGNORES_HOST) for process in observed.asked_host):
        for path in HOST_FILES:
            tree.at(path).pins |= AccessBit.READ
    for askers, path in ((observed.asked_affinity, AFFINITY_FILE), (observed.asked_limits, LIMITS_FILE)):
        if not all(programs[process].has(Trait.IGNORES_HOST) for process in askers):
            tree.at(path).pins |= AccessBit.READ
    for path in INTERFACE_FILES if observed.asked_interfaces else ():
        tree.at(path).pins |= AccessBit.READ
    if observed.counted_processors:
        tree.at(PROCESSORS_ONLINE).pins |= AccessBit.READ
    if any(program.has(Trait.USES_PROCESSOR) for program in programs.all):
        tree.at(PROCESSOR_FILE).pins |= AccessBit.READ


def find_locks(tree: Tree, observed: Observations, programs: Programs, roots: Roots) -> list[Lock]:
    """The files that were locked, and the temporary names that were taken exclusively. The pins must be set."""
    # No one else can take a name in a folder that the run made.
    locks = {
        lock
        for lock in observed.locks_of_steps
        if not (lock.is_name and _is_in_a_new_folder(tree.at(roots.absolute(lock.path))))
    }
    locks |= {Lock(roots.rooted(path), False) for path in observed.locked if path.startswith("/")}
    for node in tree.changed:
        is_temporary = not (node.mode or node.found or _is_in_a_new_folder(node))
        # A name that was drawn at random is no lock, and the toolchain takes none.
        maker = observed.made_exclusively.get(node)
        if (
            is_temporary
            and maker is not None
            and maker not in observed.drew_names
            and not programs[maker].has(Trait.IGNORES_STREAMS)
        ):
            locks.add(Lock(roots.rooted(node.path), True))
    return sorted(locks)


def _is_in_a_new_folder(node: PathNode) -> bool:
    return bool(node.parent and node.parent.produced)
