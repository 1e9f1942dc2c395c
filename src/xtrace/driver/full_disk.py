"""One warning of a full disk for a whole build, though each of its commands is a process that finds it out anew.

Nothing marks the end of a build, so the warning comes again once five minutes have passed without a cause for it.
"""

import errno
import os
import time
from collections.abc import Iterable
from contextlib import suppress

from xtrace.driver.call import Call

QUIET_SECONDS = 300
MARKER = "full-disk"

# Warnings travel as text, through steps' records too, and each ends in the system's words for its cause.
_CAUSES = (os.strerror(errno.ENOSPC), os.strerror(errno.EDQUOT))


def without_repeats(warnings: Iterable[str], call: Call) -> list[str]:
    """Drop the warnings of a full disk if one has lately been shown."""
    return [warning for warning in warnings if not _is_about_full_disk(warning) or _claim_warning(call)]


def _is_about_full_disk(warning: str) -> bool:
    return any(cause in warning for cause in _CAUSES) and "the remote store " not in warning


def _claim_warning(call: Call) -> bool:
    """Is it this process's turn to warn of a full disk?

    The marker is an empty file, which needs no block. If even that fails, it lies beside the server's socket.
    """
    socket_path = os.environ.get("_XTRACE_SOCKET")
    for path in [f"{call.settings.dir}/{MARKER}", *([f"{socket_path}.{MARKER}"] if socket_path else [])]:
        with suppress(OSError):
            with suppress(FileExistsError), open(path, "xb"):
                return True
            age = time.time() - os.stat(path).st_mtime
            os.utime(path)
            return abs(age) >= QUIET_SECONDS
    return True
