"""The table of formats. A format's module is imported when it is used, so a depfile costs a hit little."""

import importlib
from typing import BinaryIO, NamedTuple

from xtrace.export.subject import Subject


class Format(NamedTuple):
    name: str
    module: str
    writer: str
    """A function of that module, which takes the subject and a file."""
    options: tuple[str, ...] = ()
    """The flags of `xtrace export` that apply to it."""
    is_folder: bool = False
    """It fills the subject's destination, and the file is stdout."""

    def write(self, subject: Subject, file: BinaryIO) -> None:
        getattr(importlib.import_module(f"xtrace.export.{self.module}"), self.writer)(subject, file)


_ROWS = (
    Format("json", "candidate_json", "write_candidate"),
    Format("make", "make", "write_make", ("--depfile-target",)),
    Format("ninja", "ninja", "write_ninja", ("--depfile-target",)),
    Format("depfile", "ninja", "write_portable", ("--depfile-target",)),
    Format("msvc", "msvc", "write_msvc"),
    Format("files", "files", "write_files", ("--null", "--absolute")),
    Format("compile-commands", "compile_commands", "write_compile_commands"),
    Format("chrome-trace", "chrome_trace", "write_chrome_trace"),
    Format("html", "page", "write_page"),
    Format("buildxl", "buildxl", "write_buildxl"),
    Format("reapi", "reapi", "write_reapi", ("--env",), is_folder=True),
)
FORMATS = {row.name: row for row in _ROWS}
