"""Showing on stderr that long work goes on: a spinner on a terminal, and lines in a log."""

import sys
import time
from typing import Self

from xtrace.cli.render.terminal import printable, to_stderr
from xtrace.driver.messages import message_line

_SECONDS_BETWEEN_COUNTS = 2.0


class Progress:
    """The progress display of one long piece of work."""

    def __init__(self, title: str) -> None:
        from rich import progress
        from rich.console import Console

        self._title, self._counted = title, time.monotonic()
        self._on_terminal = bool(sys.stderr and sys.stderr.isatty())
        text = progress.TextColumn("{task.description}", markup=False)
        columns = (progress.SpinnerColumn(), progress.TimeElapsedColumn(), text)
        self._spinner = progress.Progress(*columns, console=Console(stderr=True), transient=True)
        self._task = self._spinner.add_task(printable(title), total=None)

    def __enter__(self) -> Self:
        if self._on_terminal:
            self._spinner.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._on_terminal:
            self._spinner.stop()

    def step(self, text: str) -> None:
        if self._on_terminal:
            self._spinner.update(self._task, description=printable(f"{self._title}: {text}"))
        else:
            to_stderr(message_line(f"{self._title}: {text}"))

    def count(self, files: int) -> None:
        if self._on_terminal or time.monotonic() - self._counted > _SECONDS_BETWEEN_COUNTS:
            self._counted = time.monotonic()
            self.step(f"{files:,} files")
