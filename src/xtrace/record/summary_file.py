"""The summaries of a build's finished steps. They wait on disk, since the log that names them is held in memory.

The file has no name, so nothing is left behind. The build's launcher keeps it open, and others reach it through /proc.
"""

import os
from typing import NamedTuple

from xtrace.model.errors import XtraceError

_REFERENCE = "@"
"""No summary begins with it."""
_LEAST_SIZE = 100
"""A shorter text takes no more room than a reference."""


class SummaryFile(NamedTuple):
    """The file as the launcher holds it."""

    pid: int
    descriptor: int
    device: int
    inode: int

    def add(self, summary: str) -> str:
        """Returns what `load_summary` takes: a short reference, or the summary itself if it could not be written."""
        if len(summary) < _LEAST_SIZE:
            return summary
        try:
            with open(self.open(os.O_WRONLY | os.O_APPEND), "wb", buffering=0) as file:
                # One write, so that those of other workers come wholly before it or after.
                if file.write(summary.encode("ascii")) != len(summary):
                    return summary
                return _REFERENCE + " ".join(map(str, (*self, file.tell() - len(summary), len(summary))))
        except OSError:
            return summary

    def open(self, flags: int) -> int:
        """Raises OSError, also if the launcher has gone and another process has its pid."""
        place = os.open(f"/proc/{self.pid}/fd/{self.descriptor}", os.O_PATH)
        try:
            status = os.fstat(place)
            if (status.st_dev, status.st_ino) != (self.device, self.inode):
                raise FileNotFoundError("the build's launcher has gone")
            return os.open(f"/proc/self/fd/{place}", flags)
        finally:
            os.close(place)


def load_summary(logged: str) -> str:
    """The summary for the text that stands in the log."""
    if not logged.startswith(_REFERENCE):
        return logged
    *place, offset, size = map(int, logged.removeprefix(_REFERENCE).split())
    try:
        with open(SummaryFile(*place).open(os.O_RDONLY), "rb", buffering=0) as file:
            data = os.pread(file.fileno(), size, offset)
    except OSError as error:
        raise XtraceError(f"a step's summary cannot be read: {error}") from None
    if len(data) != size:
        raise XtraceError("a step's summary is cut short")
    return data.decode("ascii")
