"""Whether a run's inputs or variables tie it to the place of its checkout."""

import os
from stat import S_ISREG

from xtrace.lookup.content import read_chunks
from xtrace.lookup.disk import Observation
from xtrace.lookup.environment import keyed_environment
from xtrace.lookup.relocation import RootFinder, relocate
from xtrace.lookup.rewind import RewoundDisk
from xtrace.lookup.stamps import MODE, SIZE
from xtrace.record.context import Context

# What a package manager installs knows of no checkout.
_SYSTEM_FOLDERS = ("/usr/", "/lib", "/bin/", "/sbin/", "/opt/", "/nix/store/", "/etc/ld.so.cache", "/proc/", "/sys/")
# Whoever wrote a path into a larger file than this made an object, an archive or a program, not a list of inputs.
_SIZE_LIMIT = 16 << 20


def is_root_in_a_variable(context: Context) -> bool:
    """No trace shows who reads a variable. Search paths are only for finding files, and the recorder watches PWD."""
    variables = keyed_environment(context.action)
    values = [value for name, value in variables.items() if name != "PWD" and not name.endswith("PATH")]
    return relocate(values, context.roots) != values


def search_inputs(disk: RewoundDisk, observed: Observation, finder: RootFinder) -> None:
    """An input that spells out a root's real path still leads there from a copy of the checkout."""
    candidate = observed.candidate
    paths = candidate.layout(disk.context.roots).paths
    finder.search(os.fsencode("\0".join(candidate.paths)))
    for rooted, path, code, pin in zip(candidate.paths, paths, candidate.codes, observed.pins, strict=True):
        if finder.found:
            return
        if code in "sS":
            finder.search(os.fsencode(pin))
        elif code in "rR" and not rooted.startswith(_SYSTEM_FOLDERS) and S_ISREG(disk.stamp(path)[MODE]):
            _search_file(disk, path, finder)


def _search_file(disk: RewoundDisk, path: str, finder: RootFinder) -> None:
    stamp = disk.present.stamp(path)
    try:
        if stamp[SIZE] <= _SIZE_LIMIT:
            for _ in finder.watch(read_chunks(disk.locate(path), stamp)):
                pass
    except OSError:
        finder.found = True
