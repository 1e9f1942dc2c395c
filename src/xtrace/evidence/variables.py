"""Which ambient variables matter to a run that walked its environment.

Until this search all of them count. After it, those count whose name or prefix is in the run's arguments, inputs or
result, and those whose value is in the result. Where some of that cannot be searched, all still count.
"""

import os
import re
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, lru_cache
from stat import S_ISREG
from typing import NamedTuple

from xtrace.evidence.members import container_of
from xtrace.evidence.pieces import Unpacking
from xtrace.model.pathset import FILES_AND_LINKS
from xtrace.model.variables import ALL, AMBIENT_NAMES, JOB_NAMES, LOADER_CACHE, VOLATILE_NAMES, WALKED, any_of
from xtrace.record.derive.variables import settled
from xtrace.record.run import EnvironmentWalk, Run
from xtrace.trace.native import TextSet
from xtrace.trace.spool import printed_to

_FILE_LIMIT, _INPUTS_LIMIT, _RESULT_LIMIT = 16 << 20, 256 << 20, 32 << 20
# A shorter value is in most results by chance, so it counts only as a word of a short text.
_TELLING_LENGTH, _SHORT_TEXT = 6, 4096
_SETTLED_NS = 2 * 10**9
_PREFIX_LIMIT = 64
_COMMIT = re.compile(rb"[0-9a-f]{40,64}")
_BYTECODE = re.compile(r"(.*)/__pycache__/([^./]+)\.[^/]+\.pyc")
_INSTALLED = ("/usr/", "/lib", "/bin/", "/sbin/", "/opt/", "/nix/store/")
_ELF = b"\x7fELF"
# Scripts use `_` as a name of their own, and an inner xtrace holds the others.
_SOUGHT = tuple(name for name in AMBIENT_NAMES if name not in ("_", "XTRACE_*"))
_MIXED_CASE = tuple(name for name in _SOUGHT if not name.isupper())
_FAMILIES = tuple(name for name in _SOUGHT if name.endswith("*"))
# Each word that stands for a name begins with one of these.
_STEMS = frozenset((name.rstrip("*").partition("_")[0].ljust(3, "_")).encode() for name in _SOUGHT if name.isupper())
_PREFIXES = frozenset(name[: found.end()] for name in _SOUGHT for found in re.finditer("_", name))


class _Mentions(NamedTuple):
    names: frozenset[str] = frozenset()
    """With LOADER_CACHE, if that is named."""
    is_complete: bool = True


_UNSEARCHABLE = _Mentions(is_complete=False)


def narrow_variables(run: Run) -> None:
    """Cut the run's variables down to those that matter.

    Call it while the inputs and outputs are as the run left them. A second call does nothing.
    """
    if not (walk := run.walk):
        if _names_a_temporary_file(run):
            run.pathset = replace(run.pathset, variables=tuple(sorted({*(run.pathset.variables or ()), "TMPDIR"})))
        return
    found = [_arguments(run), *_inputs(run, walk), *_result(run)]
    names = set(run.pathset.variables or ()).union(*(each.names for each in found))
    is_complete = all(each.is_complete for each in found)
    searches = set(walk.searches) - (names & {LOADER_CACHE} if is_complete else {LOADER_CACHE})
    if walk.is_narrowable and is_complete:
        names = names - {ALL} | {WALKED}
    variables, sought = settled(names - {LOADER_CACHE}, searches)
    run.pathset, run.walk = replace(run.pathset, variables=variables, searches=sought), None


def _names_a_temporary_file(run: Run) -> bool:
    """Does the result name a file in TMPDIR?

    The toolchain does not depend on TMPDIR, unless a message or a link map tells where its temporaries were.
    """
    folder, counted = run.context.action.env.get("TMPDIR", "").rstrip("/"), run.pathset.variables
    if not folder or counted is None or "TMPDIR" in counted or ALL in counted:
        return False
    member = re.compile(re.escape(os.fsencode(folder)) + rb"/+[\w-]+\.\w")
    return any(data and member.search(data) for data in _pieces(run))


def _arguments(run: Run) -> _Mentions:
    """The variables that arguments or other variables name.

    make expands a value, and bash takes functions from some.
    """
    words = {word for process in run.processes for word in process.argv[1:]}
    words.update(value for name, value in run.context.action.env.items() if not any_of(AMBIENT_NAMES).match(name))
    return _Mentions(_named_in(os.fsencode("\0".join(words))))


def _inputs(run: Run, walk: EnvironmentWalk) -> Iterator[_Mentions]:
    context, room = run.context, _INPUTS_LIMIT
    changed = set(context.roots.all_absolute(output.path for output in run.pathset.outputs))
    for path in walk.texts:
        # In bytecode, a name runs into the letter that tags the next value.
        source = f"{found[1]}/{found[2]}.py" if (found := _BYTECODE.fullmatch(path)) else path
        try:
            status = os.stat(place := context.place_of(source))
            if source in changed or source.endswith(".pyc") or (room := room - min(status.st_size, _FILE_LIMIT)) < 0:
                yield _UNSEARCHABLE
            elif S_ISREG(status.st_mode) and path != LOADER_CACHE:
                is_settled = time.time_ns() - status.st_ctime_ns > _SETTLED_NS
                search = _search_settled_file if is_settled else _search_file
                yield search(place, path.startswith(_INSTALLED), (status.st_ino, status.st_ctime_ns))
        except OSError:
            yield _UNSEARCHABLE


def _search_file(path: str, is_installed: bool, _version: tuple[int, int]) -> _Mentions:
    """The variables that one input names.

    Installed programs are skipped: a shell or make holds many names that it merely sets, and those that it asks for
    have been observed.
    """
    with open(path, "rb") as file:
        is_program, is_large = file.read(len(_ELF)) == _ELF, os.fstat(file.fileno()).st_size > _FILE_LIMIT
        if is_program and (is_installed or is_large):
            return _Mentions()
        if is_large:
            return _Mentions(is_complete=is_installed and "/locale/" in path)
        file.seek(0)
        data = file.read()
    container = container_of(data)
    return _Mentions(_named_in(data), not container or container.is_plain)


_search_settled_file = lru_cache(maxsize=50_000)(_search_file)


def _result(run: Run) -> Iterator[_Mentions]:
    env = run.context.action.env
    is_sought, is_of_a_job = any_of(_SOUGHT).match, any_of(JOB_NAMES).match
    # The last working directory is part of many paths.
    values = {name: os.fsencode(value) for name, value in env.items() if value and is_sought(name) and name != "OLDPWD"}
    values = {name: value[:7] if _COMMIT.fullmatch(value) else value for name, value in values.items()}
    telling = {name: value for name, value in values.items() if len(value) >= _TELLING_LENGTH}
    short = {name: value for name, value in values.items() if name not in telling and is_of_a_job(name)}
    for data in _pieces(run):
        if data is None:
            yield _UNSEARCHABLE
            return
        shown = {name for name, value in telling.items() if value in data}
        if len(data) <= _SHORT_TEXT:
            shown.update(name for name, value in short.items() if re.search(rb"\b%s\b" % re.escape(value), data))
        named = frozenset() if data.startswith((_ELF, b"!<arch>")) else _named_in(data)
        if "PATH" in shown & named:  # A dump of the environment would also show variables that are not set now.
            yield _Mentions(frozenset(name for name in VOLATILE_NAMES if name in _SOUGHT) | {"MAKEFLAGS*"}, False)
        yield _Mentions(named | shown)


def _pieces(run: Run) -> Iterator[bytes | None]:
    """The bytes of a run's result. None stands for the rest of a result that cannot be searched whole."""
    context, room = run.context, _RESULT_LIMIT
    yield os.fsencode("\n".join(os.path.basename(output.path) for output in run.pathset.outputs))
    for number in (1, 2) if run.output else ():
        assert run.output
        printed = bytearray()
        for data in printed_to(number, run.output):
            printed += data
            if len(printed) > room:
                yield from (bytes(printed), None)
        yield bytes(printed)
    for path, kind in run.pathset.outputs:
        if kind in FILES_AND_LINKS:
            if _size(place := context.place_of(context.roots.absolute(path))) > room:
                yield None
                continue
            for piece in (pieces := Unpacking(place, room)):
                room -= len(piece.data)
                yield piece.data
            if pieces.gap or room <= 0:
                yield None


def _size(path: str) -> int:
    try:
        return os.lstat(path).st_size
    except OSError:
        return 0


def _named_in(data: bytes) -> frozenset[str]:
    found = _telltales().found_in(data)
    words = {word.decode() for stem in found if stem in _STEMS for word in _words_from(stem, data)}
    names = {name for name in map(_as_name, words) if name}
    names.update(name for name in _MIXED_CASE if name.rstrip("*").encode() in found)
    return frozenset(names | {LOADER_CACHE} if b"ld.so.cache" in found else names)


@cache
def _telltales() -> TextSet:
    return TextSet([*_STEMS, *(name.rstrip("*").encode() for name in _MIXED_CASE), b"ld.so.cache"])


def _words_from(stem: bytes, data: bytes) -> Iterator[bytes]:
    """A word begins at the first capital of a run of capitals, digits and underscores."""
    for found in re.finditer(rb"%b(?<![A-Z]%b)[A-Z0-9_]*" % (stem, stem), data):
        if not data[max(0, found.start() - _PREFIX_LIMIT) : found.start()].rstrip(b"0123456789_")[-1:].isupper():
            yield found[0]


def _as_name(word: str) -> str:
    """What a word stands for in a pathset. In a family it may be the start of a name, as `GITHUB_RUN` is."""
    if word in _PREFIXES or any_of(_FAMILIES).match(word):
        return f"{word}*"
    return f"{word}_*" if f"{word}_*" in _FAMILIES else word if word in _SOUGHT else ""
