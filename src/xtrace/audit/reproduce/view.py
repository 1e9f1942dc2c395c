"""What a rerun sees: the machine read-only, a copy for the workspace, and stand-ins where else it writes."""

import os
import shutil
from collections import defaultdict
from collections.abc import Iterator

from xtrace.audit.audited_run import AuditedRun
from xtrace.evidence.run_index import CHANGES
from xtrace.model.paths import is_kernel_path, is_within
from xtrace.model.pathset import Kind
from xtrace.sandbox.bubblewrap import READ_ONLY_MACHINE, Mount

TEMPORARY_FOLDERS = ("/tmp", "/var/tmp")
_MADE_ANEW = ("/proc", "/dev")


class RerunView:
    """The mounts of a rerun. Each outside folder that it writes in is covered by a stand-in: a scratch folder
    that starts with the members that the first run used, and with none that it made.
    """

    def __init__(self, audited: AuditedRun, scratch: str) -> None:
        self._audited, self._scratch = audited, scratch
        self._workspace = audited.roots.workspace
        pathset = audited.run.pathset
        read = {audited.absolute(path) for path in audited.files_read}
        changed = {audited.absolute(output.path) for output in pathset.outputs}
        self._made = {path for path in changed - read if not audited.was_folder(audited.roots.rooted(path))}
        self.lost = sorted(path for path in changed & read if self._is_outside(path))
        """Files outside the workspace that the first run read and then changed."""
        self._listed = {audited.absolute(entry.path) for entry in pathset.entries if entry.kind is Kind.ENUMERATE}
        self._used: dict[str, set[str]] = defaultdict(set)
        temporary = (*TEMPORARY_FOLDERS, audited.action.env.get("TMPDIR", "/tmp"))
        for path in (audited.context.cwd, audited.places.home, *temporary, *map(audited.absolute, audited.by_path)):
            self._note_use(path)
        self._written = {self._old_folder_of(path) for path in self._paths_changed()}
        self._written |= {
            os.path.realpath(folder) for folder in temporary if folder[:1] == "/" and os.path.isdir(folder)
        }

    def mount(self, own: str, workspace: str) -> tuple[list[Mount], dict[str, str]]:
        """Make the stand-ins in a rerun's `own` folder, whose copy is to appear at `workspace` as well.

        Returns the mounts, and where each writable folder really is.
        """
        folders = self._written | ({self._old_folder_of(workspace)} if workspace != self._workspace else set())
        stand_ins = {
            folder: f"{own}/{number}" for number, folder in enumerate(sorted(filter(self._is_outside, folders)))
        }
        mounts = [] if "/" in stand_ins else [READ_ONLY_MACHINE]
        for folder, stand_in in sorted(stand_ins.items(), key=lambda pair: pair[0] != "/"):
            os.mkdir(stand_in)
            mounts += [Mount(stand_in, folder, writable=True), *self._fill(stand_in, folder, stand_ins)]
        copies = dict.fromkeys((self._workspace, workspace), f"{own}/tree")
        mounts += [Mount(copy, place, writable=True) for place, copy in copies.items()]
        return [*mounts, *self._closed_sockets()], stand_ins | copies

    def _fill(self, stand_in: str, folder: str, stand_ins: dict[str, str]) -> Iterator[Mount]:
        """Fill a stand-in with the members that the first run used.

        Those that it only listed are there by name alone.
        """
        used = set(_members(folder)) if folder == "/" else self._used[folder]
        for name in sorted(used.union(_members(folder) if folder in self._listed else ())):
            path, place = os.path.join(folder, name), f"{stand_in}/{name}"
            if path in self._made or path in stand_ins or path in (self._scratch, *_MADE_ANEW):
                continue
            if os.path.islink(path):
                os.symlink(os.readlink(path), place)
            elif os.path.isdir(path):
                os.mkdir(place)
                yield from [Mount(path, path, optional=True)] if name in used else ()
            elif name in used and os.path.isfile(path) and os.access(path, os.R_OK):
                shutil.copy2(path, place)
            elif os.path.exists(path):
                os.mknod(place)

    def _closed_sockets(self) -> Iterator[Mount]:
        """Mounts that hide the sockets which the command used, since a daemon would work on the real files."""
        for address in {self._audited.absolute(access.path) for access in self._audited.by_op["socket"]}:
            if address.startswith("/") and self._is_outside(address) and os.path.exists(address):
                yield Mount(os.devnull, os.path.realpath(address))

    def _note_use(self, path: str) -> None:
        while path.startswith("/") and path != "/":
            path, name = os.path.split(path)
            if name in self._used[path]:
                break
            self._used[path].add(name)

    def _paths_changed(self) -> Iterator[str]:
        paths = {self._audited.absolute(access.path) for op in CHANGES for access in self._audited.by_op[op]}
        return (path for path in paths if self._is_outside(path) and not is_kernel_path(path))

    def _old_folder_of(self, path: str) -> str:
        """The nearest folder above a path that is there both before and after the first run."""
        folder = os.path.dirname(path)
        while folder in self._made or not os.path.isdir(folder):
            folder = os.path.dirname(folder)
        return folder

    def _is_outside(self, path: str) -> bool:
        return not is_within(path, self._workspace)


def _members(folder: str) -> list[str]:
    return os.listdir(folder) if os.access(folder, os.R_OK) else []
