"""The --pathset format with the action added, which is all that another store needs for a lookup candidate."""

import io
import json
from collections.abc import Iterable, Mapping
from string import Template
from typing import Any, BinaryIO

from xtrace.export.request import ExportRequest
from xtrace.lookup.key.relocation import readable, relocate
from xtrace.model.action import Action
from xtrace.model.document import field, optional_field, texts_field
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset, pathset_of, read_document, write_pathset
from xtrace.model.roots import Roots

_LISTS = ("argv", "inputs", "outputs", "ignore", "pass_env")


def write_candidate(request: ExportRequest, file: BinaryIO) -> None:
    context = request.run.context
    action: dict[str, object] = {name: _rooted(getattr(context.action, name), context.roots) for name in _LISTS}
    action["cwd"] = context.roots.rooted(context.cwd)
    write_pathset(request.run.pathset, pathset := io.BytesIO())
    file.write(pathset.getvalue().removesuffix(b"}\n") + f',\n "action": {json.dumps(action)}}}\n'.encode())


def read_candidate(file: BinaryIO, roots: Roots, env: Mapping[str, str]) -> tuple[Pathset, Action | None]:
    """Read a pathset and its action, moved to these roots. A file from --pathset has no action."""
    pathset = pathset_of(document := read_document(file))
    for entry in pathset.entries:
        roots.absolute(entry.path)  # Refuses a root that is not set.
    if (saved := optional_field(document, "action", dict)) is None:
        return pathset, None
    lists: dict[str, Any] = {name: [_placed(text, roots) for text in texts_field(saved, name)] for name in _LISTS}
    if not (cwd := roots.absolute(field(saved, "cwd", str))).startswith("/"):
        raise XtraceError(f"the action's cwd must start with / or ${{ROOT}}, unlike {cwd[:80]!r}")
    return pathset, Action(cwd=cwd, env=env, **lists)


def _rooted(texts: Iterable[str], roots: Roots) -> list[str]:
    return [readable(text.replace("$", "$$")) for text in relocate(texts, roots)]


def _placed(text: str, roots: Roots) -> str:
    try:
        return Template(text).substitute(roots.folders)
    except KeyError as error:
        raise XtraceError(f"the action uses the root {error.args[0]}; add --root {error.args[0]}=DIR") from None
    except ValueError:
        raise XtraceError(
            f"a $ in the action must be doubled or start a root's name, unlike in {text[:80]!r}"
        ) from None
