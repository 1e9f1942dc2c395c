"""Results that hold the workspace's path only as plain text, which a replay can exchange for another."""

import io
import os
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import itemgetter

from xtrace.lookup.result import PRINTED, Layout, RootedText
from xtrace.tools.depfile_lines import wrap_as_clang, wrap_as_gcc
from xtrace.trace.spool import read_frames, write_frames

# No format that holds paths has to quote or escape these.
_PLAIN = re.compile(r"[A-Za-z0-9_/.-]+")
_WRAPPERS = {Layout.GCC_DEPFILE: wrap_as_gcc, Layout.CLANG_DEPFILE: wrap_as_clang}


def is_plain(workspace: str) -> bool:
    return bool(_PLAIN.fullmatch(workspace))


def moved_text(text: RootedText, path: str, workspace: str, data: bytes, drawn_names: Sequence[str] = ()) -> bytes:
    """The content of an output, or the spool, as a run in this workspace and with these names would have left it."""
    if path not in text.layouts:
        return data
    if names := dict(zip(map(os.fsencode, text.drawn_names), map(os.fsencode, drawn_names), strict=False)):
        # A colour code ends in a letter, so a name may follow one.
        pattern = re.compile(rb"(?:(?<!\w)|(?<=\x1b\[K)|(?<=\dm))(?:%s)(?!\w)" % b"|".join(map(re.escape, names)))
        data = _edit(data, partial(pattern.sub, lambda found: names[found[0]]), is_spool=path == PRINTED)
    if workspace == text.origin:
        return data
    moved = exchange_root(data, text.origin, workspace, is_spool=path == PRINTED)
    wrap = _WRAPPERS.get(text.layouts[path])
    return wrap(moved) if wrap else moved


def exchange_root(data: bytes, old: str, new: str, *, is_spool: bool) -> bytes:
    """Replace a root's path where a path begins, or follows an option as in -I/src or a terminal's colour code."""
    pattern = re.compile(rb"%s(?![\w.-])" % re.escape(os.fsencode(old)))

    def replacement(found: re.Match[bytes]) -> bytes:
        before = found.string[max(0, found.start() - 12) : found.start()]
        begins = re.search(rb"(\A|[^\w./-]|(\A|\W)-[A-Za-z]|://|\x1b\[[\d;]*[mK])\Z", before)
        return os.fsencode(new) if begins else found[0]

    return _edit(data, partial(pattern.sub, replacement), is_spool=is_spool)


def _edit(data: bytes, change: Callable[[bytes], bytes], *, is_spool: bool) -> bytes:
    if not is_spool:
        return change(data)
    spool = io.BytesIO()
    for descriptor, frames in groupby(read_frames(io.BytesIO(data)), key=itemgetter(0)):
        write_frames(spool, descriptor, change(b"".join(map(itemgetter(1), frames))))
    return spool.getvalue()
