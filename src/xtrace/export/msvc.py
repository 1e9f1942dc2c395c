"""The lines that cl prints for /showIncludes, which ninja reads from a command's output under `deps = msvc`."""

import os
import re
from typing import BinaryIO

from xtrace.export.dependencies import Dependencies
from xtrace.export.subject import Subject
from xtrace.export.watched_folders import timed_names

# Ninja skips leading spaces, and drops what it takes for a header of the system.
_LOST = re.compile(r"[\r\n]|^ |program files|microsoft visual studio", re.IGNORECASE)


def write_msvc(subject: Subject, file: BinaryIO) -> None:
    names = timed_names(Dependencies(subject), lambda name: not _LOST.search(name))
    # On a stream, the first line is lost if the command's own last line was unfinished.
    repeated = [] if subject.destination else names[:1]
    file.writelines(os.fsencode(f"Note: including file: {name}\n") for name in names + repeated)
