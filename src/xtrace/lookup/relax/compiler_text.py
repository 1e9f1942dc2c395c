"""Compiles whose result holds the workspace's path only where a depfile or a diagnostic names a file."""

import io
import os
import re
from functools import partial

from xtrace.lookup.confirm.sameness import outcome_digest
from xtrace.lookup.observe.content import CHUNK_SIZE
from xtrace.lookup.relax.rooted_text import is_plain, moved_text
from xtrace.lookup.result import PRINTED, Layout, Result, RootedText
from xtrace.lookup.save.leaks import LeakFinder
from xtrace.model.digest import Blob, Opener, digest_bytes
from xtrace.model.pathset import Kind
from xtrace.record.run import Run
from xtrace.tools.depfile_lines import wrap_as_clang, wrap_as_gcc
from xtrace.tools.programs import program_name
from xtrace.trace.spool import printed_to

_SIZE_LIMIT = 8 << 20
_PLACEHOLDER = "\0"
_GCC, _CLANG = (Layout.GCC_DEPFILE, wrap_as_gcc), (Layout.CLANG_DEPFILE, wrap_as_clang)
_DEPFILE_WRITERS = {"cc1": _GCC, "cc1plus": _GCC, "f951": _GCC, "clang": _CLANG, "clang++": _CLANG}
_ASKS_FOR_DEPFILE = re.compile(r"\0(-Wp,)?-M")
# A compiler gives a header in such a folder its real path if that is the shorter one, and so in some checkouts only.
_SYSTEM_FOLDER = re.compile(r"\0(-isystem|-idirafter|-isysroot|--sysroot|-iprefix|-B)")
_RELATIVE_SYSTEM_FOLDER = re.compile(rf"{_SYSTEM_FOLDER.pattern}[\0=]?[^/\0=]")
_SYSTEM_FOLDER_VARIABLES = ("C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "OBJC_INCLUDE_PATH", "OBJCPLUS_INCLUDE_PATH")
_WRAPS_MESSAGES = re.compile(r"\0-fmessage-length(?!=0\0)")
_LOCATION_START = rb"(?m)(?:^|^In file included from |^ +from |^    inlined from .* at )(?:\x1b\[[\d;]*[mK])*"


def find_compiler_text(run: Run, result: Result, sources: dict[Blob, Opener], finder: LeakFinder) -> RootedText | None:
    """Where a compile's result holds the workspace's path, if only in text that a replay can exchange.

    `finder` is a new one. It is shown the rest of the result, and None is returned if it finds a root there.
    """
    workspace, names = run.context.roots.workspace, run.context.roots.drawn_names
    if run.knows_location or run.sees_streams or run.needs_confirming or not is_plain(workspace):
        return None
    finder.search(os.fsencode("\0".join(f"{output.path}\0{output.link}" for output in result.outputs)))
    compile_, neutral_sources = _Compile(run), dict(sources)
    layouts: dict[str, Layout] = {}
    blanks = [str(number) * len(name) for number, name in enumerate(names)]
    blobs = {output.path: output.blob for output in result.outputs} | {PRINTED: result.spool}
    for path, blob in blobs.items():
        if not blob:
            continue
        with sources[blob]() as file:
            if blob.size > _SIZE_LIMIT and path != PRINTED:
                any(finder.facts for _ in finder.watch(iter(partial(file.read, CHUNK_SIZE), b"")))
                continue
            data = file.read(_SIZE_LIMIT + 1)
        if len(data) > _SIZE_LIMIT:
            return None
        if layout := compile_.layout_of(path, data):
            layouts[path] = layout
            data = moved_text(RootedText(workspace, layouts, "", names), path, _PLACEHOLDER, data, blanks)
            blobs[path] = neutral = Blob(digest_bytes(data), len(data))
            neutral_sources[neutral] = partial(io.BytesIO, data)
        for text in _streams(data) if path == PRINTED else [data]:
            finder.search(text)
    if finder.facts or not layouts:
        return None
    outputs = tuple(output._replace(blob=blobs[output.path]) for output in result.outputs)
    outcome = outcome_digest(result._replace(outputs=outputs, spool=blobs[PRINTED]), neutral_sources)
    return RootedText(workspace, layouts, outcome, names)


class _Compile:
    """A run of the toolchain, and what tells its depfiles and diagnostics from other text."""

    def __init__(self, run: Run) -> None:
        self._run, self._root = run, os.fsencode(run.context.roots.workspace)
        self._arguments = "\0".join(word for process in run.processes for word in process.argv) + "\0"
        self._paths = {entry.path for entry in run.pathset.entries} | {output.path for output in run.pathset.outputs}

    def layout_of(self, path: str, data: bytes) -> Layout | None:
        """How an output holds the workspace's path.

        None unless it does, each time as the start of a used file's name.
        """
        texts = _streams(data) if path == PRINTED else [data]
        if not any(self._root in text for text in texts):
            return self._layout_of_drawn_names(path, texts)
        if self._may_shorten_a_header() or "\0@" in self._arguments:
            return None
        if path == PRINTED:
            return Layout.TEXT if self._are_diagnostics(*texts) else None
        return self._depfile_layout(path, data)

    def _may_shorten_a_header(self) -> bool:
        has_link = any(kind == Kind.SYMLINK and path[0] == "$" for path, kind, _ in self._run.pathset.entries)
        env = self._run.context.action.env
        folders = [folder or "." for name in _SYSTEM_FOLDER_VARIABLES if name in env for folder in env[name].split(":")]
        options = self._arguments + "".join(f"-isystem\0{folder}\0" for folder in folders)
        return bool((_SYSTEM_FOLDER if has_link else _RELATIVE_SYSTEM_FOLDER).search(options))

    def _layout_of_drawn_names(self, path: str, texts: list[bytes]) -> Layout | None:
        """How an output holds a name that was drawn at random.

        Such a name is exchanged for one as long, and is in no input. So it may stand anywhere in a message.
        """
        if not any(os.fsencode(name) in text for name in self._run.context.roots.drawn_names for text in texts):
            return None
        if path != PRINTED:
            return self._depfile_layout(path, texts[0])
        return None if any(b"\0" in text for text in texts) else Layout.TEXT

    def _depfile_layout(self, path: str, data: bytes) -> Layout | None:
        run, targets = self._run, data.partition(b":")[0]
        if not _ASKS_FOR_DEPFILE.search(self._arguments) or re.search(rb"\0|\$|\\(?!\n)", data):
            return None
        # Whether a line may break between two targets depends on how they were given.
        if (self._root in targets and b" " in targets) or not self._names_files(rb"(?:\A|(?<=\s))", data):
            return None
        writers = {process for process, op, each in run.accesses if each == path and op in ("write", "create")}
        for name in {program_name(run.processes[process].executable) for process in writers} & _DEPFILE_WRITERS.keys():
            layout, wrap = _DEPFILE_WRITERS[name]
            if wrap(data) == data:
                return layout
        return None

    def _are_diagnostics(self, stdout: bytes, stderr: bytes) -> bool:
        # On a terminal clang breaks a message where the line is full, and the file's name is part of that line.
        has_terminal = any(each.number == 2 and each.terminal for each in self._run.context.descriptors)
        has_clang = any(program_name(process.executable).startswith("clang") for process in self._run.processes)
        if _WRAPS_MESSAGES.search(self._arguments) or (has_terminal and has_clang):
            return False
        printed = b"\n".join([stdout, stderr])
        prints_rules = re.search(r"\0-MM?\0|\0-MF\0?(-|/dev/)|\0-o\0?(-\0|/dev/std)", self._arguments)
        return not prints_rules and self._names_files(_LOCATION_START, printed)

    def _names_files(self, start: bytes, text: bytes) -> bool:
        names = re.findall(rb"%s(%s/[^\s:]+)" % (start, re.escape(self._root)), text)
        rooted = {self._run.context.roots.rooted(os.path.normpath(os.fsdecode(name))) for name in set(names)}
        return len(names) == text.count(self._root) and rooted <= self._paths


def _streams(spool: bytes) -> list[bytes]:
    return [b"".join(printed_to(number, io.BytesIO(spool))) for number in (1, 2)]
