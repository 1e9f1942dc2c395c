"""Work in a process of its own, which nobody waits for and which holds none of the user's descriptors."""

import gc
import os
import pickle
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

_RESUME = "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); pickle.load(sys.stdin.buffer)()"


def detach(work: Callable[[], object], keep: int, *, afresh: bool = False) -> None:
    """Do the work in a detached process.

    The descriptor `keep` stays open. With `afresh` the work is pickled for a new Python. Raises OSError.
    """
    if child := os.fork():
        os.waitpid(child, 0)
        return
    try:
        if not os.fork():
            _leave_everything(keep)
            _in_new_python(work, keep) if afresh else work()
    finally:
        os._exit(0)


def _leave_everything(keep: int) -> None:
    os.setsid()
    signal.set_wakeup_fd(-1)
    gc.freeze()  # Or an inherited object would close a descriptor whose number has since been reused.
    null = os.open(os.devnull, os.O_RDWR)
    for number in range(3):
        os.dup2(null, number)
    os.closerange(3, keep)
    os.closerange(keep + 1, os.sysconf("SC_OPEN_MAX"))
    os.chdir("/")


def _in_new_python(work: Callable[[], object], keep: int) -> NoReturn:
    with open(os.memfd_create("xtrace-work"), "w+b") as file:
        file.write(pickle.dumps(sys.path) + pickle.dumps(work))
        file.seek(0)
        os.dup2(file.fileno(), 0)
    os.set_inheritable(keep, True)
    os.execv(sys.executable, [sys.executable, "-I", "-c", _RESUME])
