"""Installed code, which is known by its name and version and is not looked into."""

import os
import sys
import sysconfig
from functools import cache

from xtrace.graph.node import fingerprint_of

PYTHON = f"{sys.implementation.cache_tag} {sys.version_info[:3]}"

_STANDARD = (f"{sysconfig.get_path('stdlib')}/", f"{sysconfig.get_path('platstdlib')}/", "<frozen ")
_OWN = f"{os.path.abspath(__file__).rsplit('/', 3)[0]}/"
_PACKAGE_FOLDERS = ("/site-packages/", "/dist-packages/")


def library_version(file: str) -> str | None:
    """The version that stands for the code in this file. None if it is the user's own code."""
    for marker in _PACKAGE_FOLDERS:
        if marker in file and not file.startswith(_OWN):
            return _installed_versions(file[: file.index(marker) + len(marker)])
    return PYTHON if file.startswith((*_STANDARD, _OWN)) else None


def is_installed(file: str) -> bool:
    """Does the file belong to Python or an installed package?

    A site-packages that Python does not search, such as one that a build fills, holds mere data.
    """
    for marker in _PACKAGE_FOLDERS:
        if marker in file and not file.startswith(_OWN):
            return file[: file.index(marker) + len(marker) - 1] in sys.path
    return file.startswith((*_STANDARD, _OWN))


def module_version(name: str) -> str | None:
    """The version that stands for an imported module. None if it is the user's own code."""
    namespace = getattr(sys.modules.get(name), "__dict__", {})
    if file := namespace.get("__file__") or next(iter(namespace.get("__path__", ())), None):
        return library_version(str(file))
    return PYTHON if name.partition(".")[0] in sys.stdlib_module_names else None


@cache
def _installed_versions(folder: str) -> str:
    """A fingerprint of the versions of all packages in a folder, since each may use any of the others."""
    try:
        names = sorted(name for name in os.listdir(folder) if name.endswith((".dist-info", ".egg-info")))
    except OSError:
        names = []
    return fingerprint_of(" ".join(names))
