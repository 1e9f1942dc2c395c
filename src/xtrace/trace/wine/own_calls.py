"""The system calls that Wine makes in a Windows process, less those that say nothing of the program's inputs."""

import errno
import os
import re
from collections.abc import Sequence
from stat import S_ISLNK

from xtrace.trace.events import Event, Flag, Op

_DRIVES = "/dosdevices/"
# Wine also matches these against short names, wildcards or a code page, so the whole listing counts.
_NOT_PLAIN = re.compile(r'[~<>"*?]|[^ -~]|\.$')


class OwnCalls:
    """Filters the events of Windows processes. One thread's events must come in order."""

    def __init__(self, events: list[Event], rendezvous: Sequence[str]) -> None:
        """`rendezvous` are the files and folders by which Wine finds its server. They differ after each boot."""
        self._events = events
        self._rendezvous = tuple(f"{path}/" for path in rendezvous)
        self._missed: dict[int, str] = {}
        """For each thread: the path that it has just missed, and may now look for in other letter cases."""
        self._searching: set[int] = set()
        self._last_request: dict[int, str] = {}

    def note_request(self, thread: int, name: str) -> None:
        self._missed.pop(thread, None)
        self._last_request[thread] = name

    def apply(self, event: Event, thread: int) -> None:
        """Keep, change or drop one event. `thread` is 0 for a process that is no Windows program, or not yet."""
        op, path = event.op, event.path
        if f"{path}/".startswith(self._rendezvous):
            return
        if not thread:
            self._events.append(event)
            return
        # Wine asks each file for the DOS attributes Hidden and System.
        if op == Op.GET_XATTR and event.text == "user.DOSATTRIB" and event.error in (errno.ENODATA, errno.ENOTSUP):
            return
        if op == Op.LIST and (missed := self._missed.get(thread)) and not event.error:
            self._searching.add(thread)
            self._events.append(Event(Op.CASE_SEARCH, event.process, missed, text=path))
            return
        if op == Op.STAT and event.error == errno.ENOENT and self._starts_search(path, thread):
            self._missed[thread] = path
            self._searching.discard(thread)
        elif op <= Op.EXEC and (op != Op.READ or thread in self._searching):
            self._missed.pop(thread, None)
        if op == Op.STAT and not event.error and _DRIVES in path:
            self._add_stat(event)
        else:
            self._events.append(event)

    def _starts_search(self, path: str, thread: int) -> bool:
        """Will Wine follow this miss with a search in other letter cases?

        Unix libraries run here too. Wine's paths lie below a drive or a handle, or are FindFirstFile's.
        """
        if _NOT_PLAIN.search(os.path.basename(path)):
            return False
        return _DRIVES in path or "/./" in path or self._last_request.get(thread) == "get_directory_cache_entry"

    def _add_stat(self, event: Event) -> None:
        """Add the events for a stat.

        Wine calls stat only to find a file. For the program it calls lstat, and then follows a link.
        """
        if not event.flags & Flag.NOFOLLOW:
            self._events.append(event._replace(op=Op.PROBE))
            return
        self._events.append(event)
        if S_ISLNK(event.mode) and os.path.exists(event.path):
            self._events.append(Event(Op.STAT, event.process, event.path))
