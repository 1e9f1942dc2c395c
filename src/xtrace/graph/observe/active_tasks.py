"""Which running tasks a thread's file accesses are recorded for."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from xtrace.graph.observe.recording import Recording


class _Thread(threading.local):
    recordings: Sequence[Recording] | None = None
    """Empty while the graph itself is at work. None in a thread that runs no revision."""


thread = _Thread()
stacks: dict[int, list[Recording]] = {}
"""The running tasks of each open revision."""


def current() -> Sequence[Recording]:
    """The tasks that this thread's accesses count for.

    There is no telling which task another thread works for, so it counts for all that are running.
    """
    if thread.recordings is not None:
        return thread.recordings
    if threading.current_thread().name.startswith("xtrace-"):
        return ()
    return [recording for stack in list(stacks.values()) for recording in stack]


@contextmanager
def unwatched() -> Iterator[Sequence[Recording]]:
    """Record nothing while the graph does its own work. Yields the recordings of the tasks that it works for."""
    recordings, before = current(), thread.recordings
    thread.recordings = ()
    try:
        yield recordings
    finally:
        thread.recordings = before
