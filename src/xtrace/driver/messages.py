"""How xtrace's own warnings, failures and decisions reach the user."""

import os
import tempfile
import traceback
from contextlib import suppress
from datetime import UTC, datetime

from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.model.printable import printable

FAILED = 125
LOG_VARIABLE = "XTRACE_LOG"

_store_folder = ""


def message_line(message: str) -> str:
    return f"xtrace: {printable(message)}"


def warning_line(message: str) -> str:
    return message_line(f"warning: {message}")


def append_to_log(path: str, client: int, message: str) -> None:
    """Append a line to the decision log in one write, since launchers and servers share it. A failure is ignored."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    with (
        suppress(OSError),
        open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o666), "wb", 0) as log,
    ):
        log.write(f"{now} {client} server: {printable(message)}\n".encode())


def keep_tracebacks_in(store_folder: str) -> None:
    """Have `describe` write its tracebacks to this store from now on."""
    global _store_folder
    _store_folder = store_folder


def describe(error: Exception) -> str:
    """An error as one line. For an internal error, it also saves the whole traceback and says where."""
    if isinstance(error, XtraceError):
        return str(error)
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    frames = [f"{os.path.basename(each.filename)}:{each.lineno}" for each in traceback.extract_tb(error.__traceback__)]
    text = f"internal error{f' at {frames[-1]}' if frames else ''}: {error!r:.300}"
    # Named for its place, so that an error which recurs leaves one file.
    name = f"xtrace-{digest_bytes(repr([type(error), frames]).encode()):.12}.txt"
    for folder in [f"{_store_folder}/errors"] * bool(_store_folder) + [tempfile.gettempdir()]:
        with suppress(OSError):
            os.makedirs(folder, exist_ok=True)
            with tempfile.NamedTemporaryFile("w", dir=folder, delete=False, errors="backslashreplace") as file:
                traceback.print_exception(error, file=file)
            os.replace(file.name, path := f"{folder}/{name}")
            return f"{text}; the traceback is in {path}"
    return text
