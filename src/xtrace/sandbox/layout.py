"""Planning what the sandbox holds: its own folders, the declared inputs, and the system around them."""

import os
from enum import IntEnum
from stat import S_IFDIR, S_IMODE, S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple, TypeAlias

from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_kernel_path, is_within
from xtrace.sandbox.declarations import DeclaredOutputs, GlobScope
from xtrace.sandbox.environment import HOME, TMPDIR

SYSTEM_FOLDERS = ("/bin", "/etc", "/lib", "/lib32", "/lib64", "/libx32", "/nix", "/opt", "/sbin", "/usr")
KERNEL_FOLDERS = ("/dev", "/proc", "/sys")
SHARED_MEMORY = "/dev/shm"
_OWN_FOLDERS = {"/tmp": 0o1777, "/run": 0o755, TMPDIR: 0o700, HOME: 0o700, SHARED_MEMORY: 0o1777}

# A mount costs as much as copying a megabyte, and more with each that is there already.
MOUNTED_FILES = 16
_LARGE_FILE = 1 << 20
_MOUNTED_LARGE_FILES = 64
_MOUNTED_FOLDERS = 64


class Role(IntEnum):
    """How a path gets into the sandbox."""

    FOLDER = 0
    """The sandbox's own, and writable."""
    MOUNTED = 1
    """A file or a whole folder, read-only. Hard links would be cheaper, but could be written through."""
    COPIED = 2
    """A file or link that must be found unchanged afterwards."""
    EDITABLE = 3
    """A copy of an input that is also an output."""


class LayoutItem(NamedTuple):
    """One path in the sandbox, and where its content comes from."""

    role: Role
    mode: int
    source: str = ""
    size: int = 0
    ctime_ns: int = 0
    has_fixed_time: bool = False
    """Then it is a copy even if it is mounted, and `ctime_ns` is the newest of all that is in it."""

    @property
    def is_read_only(self) -> bool:
        return self.role in (Role.MOUNTED, Role.COPIED)


Layout: TypeAlias = dict[str, LayoutItem]
"""By real absolute path. A folder comes before its members."""


def plan_layout(context: Context, outputs: DeclaredOutputs, image_root: str | None) -> Layout:
    planner = _Planner(context, outputs, image_root)
    planner.add_own_folders()
    planner.add_inputs()
    planner.add_system()
    return _mount_largest_files(planner.layout)


def is_system_path(path: str) -> bool:
    return f"/{path[1:].partition('/')[0]}" in SYSTEM_FOLDERS


class _Planner:
    def __init__(self, context: Context, outputs: DeclaredOutputs, image_root: str | None) -> None:
        self.layout: Layout = {}
        self._context, self._outputs, self._image_root = context, outputs, image_root
        workspace = context.roots.workspace
        self._hidden = None if workspace in ("/", *SYSTEM_FOLDERS) else workspace
        self._links: list[str] = []
        self._real_paths: dict[str, str] = {}
        self._folder_mounts = 0

    def add_own_folders(self) -> None:
        for path, mode in (dict.fromkeys(KERNEL_FOLDERS, 0o755) | _OWN_FOLDERS).items():
            self.layout[path] = LayoutItem(Role.FOLDER, S_IFDIR | mode)
        for folder in (self._context.roots.workspace, self._context.cwd):
            if not self._comes_with_system(folder):
                self._add_folder(folder)
        for glob in self._context.action.outputs:
            self._add_way_to_output(GlobScope.of(glob, self._context))

    def add_inputs(self) -> None:
        context = self._context
        paths: set[str] = set()
        for glob in context.action.inputs:
            scope = GlobScope.of(glob, context)
            if not scope.is_everything:
                paths.update(map(self._in_real_folder, context.expand([glob])))
            elif os.path.realpath(scope.base or "/") == "/":
                raise XtraceError(f"the input {glob!r} is the whole machine, which would leave nothing to hide")
            elif os.path.exists(scope.base) and (not scope.pattern or os.path.isdir(scope.base)):
                paths.add(self._follow(scope.base))
            elif not scope.pattern and os.path.islink(scope.base):
                paths.add(self._in_real_folder(scope.base))
        for path in sorted({*paths, *self._links}):
            self._add_input(path)

    def add_system(self) -> None:
        top = self._image_root
        pending = [f"/{name}" for name in sorted(os.listdir(top))] if top else list(SYSTEM_FOLDERS)
        for path in pending:
            source, ours = (top or "") + path, self.layout.get(path)
            if path == self._hidden or path in KERNEL_FOLDERS or self._outputs.covers(path):
                continue
            if not (status := _status(source)):
                continue
            if not ours:
                is_empty = bool(top) and S_ISDIR(status.st_mode) and not os.listdir(source)
                self._put(path, source, status, Role.FOLDER if is_empty else _read_only_role(status))
            elif ours.role == Role.FOLDER and S_ISDIR(status.st_mode):
                # Nothing can be put into a read-only folder, so its members are shown one by one.
                pending += [f"{path}/{name}" for name in _members(source)]

    def _add_way_to_output(self, scope: GlobScope) -> None:
        """Add the folders above an output, so that the command finds those, but none of its old outputs."""
        folder = scope.base if scope.pattern or not os.path.islink(scope.base) else os.path.dirname(scope.base)
        while folder and not os.path.isdir(folder):
            folder = folder.rpartition("/")[0]
        self._add_folder(self._follow(folder))

    def _add_input(self, top: str) -> None:
        if self._comes_with_system(top):
            if self._hidden and is_within(self._hidden, top):
                self._add_input(self._hidden)
            return
        pending = [top] if self._add_folder(top.rpartition("/")[0]) else []
        for path in pending:
            ours = self.layout.get(path)
            if (ours and ours.role != Role.FOLDER) or is_kernel_path(path) or not (status := _status(path)):
                continue
            if not S_ISDIR(status.st_mode):
                self._put(path, path, status, Role.EDITABLE if self._outputs.covers(path) else Role.COPIED)
            elif ours or self._outputs.may_be_in(path) or self._folder_mounts >= _MOUNTED_FOLDERS:
                self._add_folder(path)
                pending += [f"{path}/{name}" for name in _members(path)]
            else:
                self._put(path, path, status, Role.MOUNTED)
                self._folder_mounts += 1

    def _add_folder(self, path: str) -> bool:
        """Add a writable folder and those above it. False if something read-only stands there or above."""
        if path in ("", "/"):
            return True
        if path not in self.layout and self._add_folder(path.rpartition("/")[0]) and (status := _status(path)):
            self._put(path, "", status, Role.FOLDER)
        return path in self.layout and self.layout[path].role == Role.FOLDER

    def _put(self, path: str, source: str, status: os.stat_result, role: Role) -> None:
        mode = status.st_mode
        if role == Role.FOLDER:
            self.layout[path] = LayoutItem(role, S_IFDIR | S_IMODE(mode) | 0o700)
        elif S_ISREG(mode) or S_ISDIR(mode) or S_ISLNK(mode):
            self.layout[path] = LayoutItem(role, mode, source, status.st_size, status.st_ctime_ns)

    def _comes_with_system(self, path: str) -> bool:
        return not self._image_root and is_system_path(path) and not (self._hidden and is_within(path, self._hidden))

    def _in_real_folder(self, path: str) -> str:
        folder, _, name = path.rpartition("/")
        return f"{self._follow(folder)}/{name}"

    def _follow(self, path: str) -> str:
        """The real path of something that exists. The links on the way are noted, since the command needs them too."""
        if path and path not in self._real_paths:
            folder, _, name = path.rpartition("/")
            folder = self._follow(folder)
            if name == "..":
                if not self._comes_with_system(folder):
                    self._add_folder(folder)
                real = folder.rpartition("/")[0]
            elif name in ("", "."):
                real = folder
            elif os.path.islink(real := f"{folder}/{name}"):
                self._links.append(real)
                real = self._follow(os.path.join(f"{folder}/", os.readlink(real)))
            self._real_paths[path] = real
        return self._real_paths.get(path, "")


def _read_only_role(status: os.stat_result) -> Role:
    return Role.MOUNTED if S_ISDIR(status.st_mode) else Role.COPIED


def _mount_largest_files(layout: Layout) -> Layout:
    files = [path for path, item in layout.items() if item.role == Role.COPIED and S_ISREG(item.mode)]
    files.sort(key=lambda path: -layout[path].size)
    for rank, path in enumerate(files):
        is_worth_it = rank < (_MOUNTED_LARGE_FILES if layout[path].size >= _LARGE_FILE else MOUNTED_FILES)
        if is_worth_it or not os.access(layout[path].source, os.R_OK):
            layout[path] = layout[path]._replace(role=Role.MOUNTED)
    return layout


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return None


def _members(folder: str) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except PermissionError:
        return []
