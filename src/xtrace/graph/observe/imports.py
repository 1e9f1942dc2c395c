"""Files of the user's that Python's import system opens while a task runs.

The modules that a task's code names are imported before it starts. These are the others: a plug-in loaded by its path,
a package's data, or a module that is found only once the task has changed `sys.path`.
"""

import os
from contextlib import suppress
from importlib.util import source_from_cache
from types import FrameType

from xtrace.graph.edges.files import CONTENT
from xtrace.graph.marking import Edge
from xtrace.graph.observe.recording import Recording

IMPORT_SYSTEM = ("<frozen importlib", "<frozen zipimport")

# Edges to the modules that stay in `sys.modules`, where any later task may find them without reading anything.
_imported: dict[str, Edge] = {}


def opening(task: Recording, caller: FrameType, path: str) -> None:
    if os.path.basename(os.path.dirname(path)) == "__pycache__":
        with suppress(ValueError):
            path = source_from_cache(path)
    # The import system makes a path absolute without a call that can be watched.
    task.depend_on_location()
    task.depend_implicitly(CONTENT, path)
    if _is_in_import_statement(caller):
        _imported[path] = task.files.ask(CONTENT, path)


def depend_on_imported_modules(task: Recording) -> None:
    """Make a task depend on the modules that earlier tasks imported, as those were at the time."""
    for edge in list(_imported.values()):
        task.depend_on_location()
        task.depend(edge)


def _is_in_import_statement(frame: FrameType | None) -> bool:
    while frame and frame.f_code.co_filename.startswith(IMPORT_SYSTEM):
        if frame.f_code.co_name == "_find_and_load":
            return True
        frame = frame.f_back
    return False
