"""Letting tasks call each other to any reasonable depth, without touching the recursion limit."""

import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

_R = TypeVar("_R")
# A higher recursion limit does not make the C stack any larger.
_MOST_FRAMES = 1000


def is_stack_half_full() -> bool:
    try:
        sys._getframe(min(sys.getrecursionlimit(), _MOST_FRAMES) // 2)
    except ValueError:
        return False
    return True


def on_fresh_stack(work: Callable[[], _R]) -> _R:
    """Do the work in another thread while this one waits, so that tasks can nest beyond the recursion limit."""
    outcome: Future[_R] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], name="xtrace-task", daemon=True).start()
    return outcome.result()
