"""The process tree, built from the events of birth, exec and death."""

from xtrace.trace.events import Process
from xtrace.trace.layout import returncode_of


class ProcessTree:
    """The processes of one trace, and the index of the program that each pid is running now."""

    def __init__(self, root_pid: int, *, adopts_unannounced: bool) -> None:
        self.processes: list[Process] = []
        self.index_of: dict[int, int] = {}
        """For each pid whose events count."""
        self._root_pid = root_pid
        self._adopts_unannounced = adopts_unannounced
        self._launchers: dict[int, int] = {}
        """For a nested launcher and its helpers: the launcher's index."""

    def unannounced(self, pid: int) -> int | None:
        """The index for an event whose pid is not in `index_of`. None if it is not the command's."""
        if pid in self._launchers or not self._adopts_unannounced or not self.processes:
            return None
        return self._add(pid, self.processes[0], self.processes[0].started_ns).index

    def launcher(self, pid: int) -> int | None:
        return self._launchers.get(pid)

    def begin(self, pid: int, launcher_pid: int, time_ns: int, cwd: str, argv: tuple[str, ...]) -> None:
        if pid == self._root_pid and not self.processes:
            self.processes.append(Process(0, pid, None, None, argv, cwd, "", time_ns))
            self.index_of[pid] = 0
        elif launcher_pid in self._launchers:
            process = self._add(pid, self.processes[self._launchers[launcher_pid]], time_ns)
            process.argv, process.cwd = argv, cwd

    def fork(self, pid: int, parent_pid: int, ancestor_pid: int, time_ns: int) -> None:
        # On the preload backend, a parent is announced anew after each vfork.
        known = self.index_of.get(pid, self._launchers.get(pid))
        if known is not None and ancestor_pid and self.processes[known].ended_ns is None:
            return
        self.index_of.pop(pid, None)
        self._launchers.pop(pid, None)
        for candidate in (parent_pid, ancestor_pid):
            if candidate in self._launchers:
                self._launchers[pid] = self._launchers[candidate]
                return
            if candidate in self.index_of:
                self._add(pid, self.processes[self.index_of[candidate]], time_ns)
                return

    def merge(self, pid: int, parent_pid: int) -> None:
        """Count a process inside a step that has been summarised as the step's first."""
        self.index_of.pop(pid, None)
        self._launchers.pop(pid, None)
        for known in (self.index_of, self._launchers):
            if parent_pid in known:
                known[pid] = known[parent_pid]

    def start(
        self, index: int, time_ns: int, cwd: str, executable: str, argv: tuple[str, ...], is_watched: bool
    ) -> None:
        process = self.processes[index]
        if process.executed:
            process.ended_ns = time_ns
            process = self._add(process.pid, process, time_ns)
            process.parent = self.processes[index].parent
        process.argv, process.cwd, process.executable = argv, cwd, executable
        process.executed, process.clock_watched = True, False
        process.circumstances_watched = is_watched
        process.environment_watched, process.imports_environ = False, ()

    def exit(self, pid: int, status: int, time_ns: int) -> None:
        index = self.index_of.get(pid, self._launchers.get(pid))
        # The programs that it ran before, in the same process, end with the same status.
        while index is not None and (process := self.processes[index]).pid == pid:
            process.returncode = returncode_of(status)
            process.ended_ns = process.ended_ns or time_ns
            index = process.parent_index

    def mute(self, pid: int) -> None:
        if pid in self.index_of:
            self._launchers[pid] = self.index_of.pop(pid)

    def _add(self, pid: int, parent: Process, time_ns: int) -> Process:
        index = len(self.processes)
        process = Process(index, pid, parent.pid, parent.index, parent.argv, parent.cwd, parent.executable, time_ns)
        process.clock_watched, process.circumstances_watched = parent.clock_watched, parent.circumstances_watched
        process.environment_watched, process.imports_environ = parent.environment_watched, parent.imports_environ
        self.processes.append(process)
        self.index_of[pid] = index
        self._launchers.pop(pid, None)
        return process
