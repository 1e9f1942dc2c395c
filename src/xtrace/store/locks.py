"""Locks between processes. The holder may be stopped, so nobody waits for ever."""

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager

_POLL_SECONDS = 0.002


@contextmanager
def locked(path: str, patience: float) -> Iterator[int]:
    """Hold the file, made if need be, and give its descriptor. Raises TimeoutError after `patience` seconds."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        deadline = time.monotonic() + patience
        while not try_lock(descriptor):
            if time.monotonic() >= deadline:
                raise TimeoutError("another process holds its lock")
            time.sleep(_POLL_SECONDS)
        try:
            yield descriptor
        finally:
            # Closing is not enough if a child was forked meanwhile.
            fcntl.flock(descriptor, fcntl.LOCK_UN)
    finally:
        os.close(descriptor)


def try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True
