"""Where a path lies: under a root, in the system or a toolchain, in the home folder, or elsewhere."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import PurePath

from xtrace.model.paths import home_folder, is_within
from xtrace.record.run import Run

SYSTEM_FOLDERS = (
    *("/bin", "/sbin", "/lib", "/lib32", "/lib64", "/libx32", "/usr", "/etc", "/opt", "/snap"),
    *("/nix", "/gnu", "/var/lib", "/var/cache", "/var/run", "/run", "/proc", "/sys", "/selinux", "/dev"),
)
KERNEL_FOLDERS = ("/proc/", "/sys/", "/dev/")
_SEARCH_PATHS = ("PATH", "LD_LIBRARY_PATH")
_PROGRAM_FOLDERS = ("bin", "sbin", "libexec", "shims")
_INSTALLED_PARTS = (*_PROGRAM_FOLDERS, "lib", "lib64", "include", "pyvenv.cfg")
# rustup, pyenv, nvm and asdf keep their choice of a version beside the versions.
_VERSION_MANAGER = re.compile(r"(.*/\.\w+)/(?:toolchains|versions|installs)/")


class Places:
    """Tells which kind of folder holds each of a run's paths."""

    def __init__(self, run: Run, programs: Iterable[str]) -> None:
        """`programs` holds the rooted path of each program that ran, and of the links that led to it."""
        context = run.context
        env = context.action.env or os.environ  # A saved trace has none.
        home = home_folder(env)
        self.home = os.path.realpath(home).rstrip("/") if home else ""
        searched = (folder for name in _SEARCH_PATHS for folder in env.get(name, "").split(":"))
        self.search_folders = {str(above) for path in map(PurePath, searched) for above in (path, *path.parents)}
        """Those of the search paths and all above them, any of which may be the first that is missing."""
        self._roots = context.roots
        self._toolchains = {folder for program in set(programs) for folder in self._toolchain_of(program)}

    def system_folder(self, path: str) -> str | None:
        """The system or toolchain folder that holds a rooted path. The workspace is never part of one."""
        if path == "${ROOT}" or path.startswith("${ROOT}/"):
            return None
        absolute = self._roots.absolute(path)
        may_be_system = absolute == path and not self.is_in_home(path)
        folders = (*self._toolchains, *SYSTEM_FOLDERS) if may_be_system else self._toolchains
        return min((folder for folder in folders if is_within(absolute, folder)), key=len, default=None)

    def is_in_home(self, path: str) -> bool:
        return bool(self.home) and is_within(path, self.home)

    def cache_folder(self, path: str) -> str | None:
        """The folder in ~/.cache that holds a path."""
        caches = f"{self.home}/.cache/"
        return caches + path.removeprefix(caches).partition("/")[0] if path.startswith(caches) else None

    def _toolchain_of(self, program: str) -> Iterator[str]:
        """The toolchain folders that a program implies.

        A program in PREFIX/bin makes PREFIX a toolchain, or just its installed parts if it holds more than that.
        """
        prefix, folder = os.path.split(os.path.dirname(self._roots.absolute(program)))
        if folder not in _PROGRAM_FOLDERS or program.startswith("${ROOT}/") or prefix in ("/", "/usr"):
            return
        holds_ours = any(is_within(place, prefix) for place in (self.home, self._roots.workspace))
        if holds_ours or prefix in (f"{self.home}/.local", f"{self.home}/.cargo"):
            yield from (f"{prefix}/{part}" for part in _INSTALLED_PARTS)
        elif manager := _VERSION_MANAGER.match(prefix):
            yield manager[1]
        else:
            yield prefix
