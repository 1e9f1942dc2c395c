"""What only steers a search is pinned by what the search finds: PATH, TMPDIR and the loader's cache."""

import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from stat import S_ISDIR, S_ISLNK

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.key.relocation import relocate
from xtrace.model.context import Context
from xtrace.model.digest import digest_bytes
from xtrace.model.pathset import Entry, Kind
from xtrace.model.variables import LOADER_CACHE, any_of, search_folders

_MAGIC = b"glibc-ld.so.cache1.1"
_HEADER = struct.Struct("=20sI24x")  # The magic and the number of rows.
_ROW = struct.Struct("=iIIIQ")  # Flags, the offsets of the name and of the path, a kernel version, capabilities.
_LINKS_FOLLOWED = 40


def describe_searches(searches: Sequence[str], context: Context) -> dict[str, str]:
    """What each search finds now, under the words that `explain` uses for it."""
    env, is_passed = context.action.env, any_of(context.action.pass_env).match
    found = {}
    if (folder := env.get("TMPDIR")) and not is_passed("TMPDIR") and not os.access(f"{folder}/", os.W_OK | os.X_OK):
        found["whether TMPDIR can be written"] = "no"
    folders = search_folders(env.get("PATH"))
    # A shell prints the folder as PATH spells it.
    spelled = {folder.rstrip("/"): folder for folder in reversed(env.get("PATH", "").split(":"))}
    locate = str if context.is_view_partial else context.place_of
    for name in () if is_passed("PATH") else searches:
        if name != LOADER_CACHE:
            places = [f"{spelled.get(folder, folder)}/{name}" for folder in folders]
            present = [place for place in places if os.access(locate(place), os.F_OK, follow_symlinks=False)]
            texts = relocate(present if folders else [repr(env.get("PATH"))], context.roots)
            found[f"where PATH leads for {name}"] = ":".join(texts)
    return found


def with_searches_unfolded(candidate: Candidate, context: Context) -> tuple[Entry, ...]:
    """The entries, and those that a run with this PATH would add. Whoever goes by entries alone needs them."""
    added = entries_along_path(candidate, context)
    return tuple(sorted([*candidate.entries, *added])) if added else candidate.entries


def entries_along_path(candidate: Candidate, context: Context) -> list[Entry]:
    """What a run with this PATH would add to the entries."""
    added: dict[str, Entry] = {}
    folders = search_folders(context.action.env.get("PATH"))
    for name in (name for name in candidate.searches if name != LOADER_CACHE):
        for place in (f"{folder}/{name}" for folder in folders):
            if context.roots.rooted(place) in candidate.paths_missed:
                continue
            for path, kind in _steps_to(place, context):
                if (rooted := context.roots.rooted(path)) not in candidate:
                    added.setdefault(rooted, Entry(rooted, kind))
            if os.access(located := context.place_of(place), os.X_OK) and os.path.isfile(located):
                break
    return list(added.values())


def _steps_to(path: str, context: Context) -> Iterator[tuple[str, Kind]]:
    """The links on the way to a path, and the place where the way ends."""
    reached, rest, links = "", path.split("/")[::-1], 0
    while rest and links < _LINKS_FOLLOWED:
        if (name := rest.pop()) in ("", ".", ".."):
            reached = reached.rpartition("/")[0] if name == ".." else reached
            continue
        try:
            mode = os.lstat(located := context.place_of(place := f"{reached}/{name}")).st_mode
            text = os.readlink(located) if S_ISLNK(mode) else ""
        except OSError as error:
            missed = place if ".." in rest else os.path.normpath("/".join([place, *rest[::-1]]))
            yield (reached or "/", Kind.PROBE) if isinstance(error, PermissionError) else (missed, Kind.MISS)
            return
        if text:
            yield place, Kind.SYMLINK
            reached, links = "" if text.startswith("/") else reached, links + 1
            rest += text.split("/")[::-1]
        elif rest and S_ISDIR(mode):
            reached = place
        else:
            yield place, Kind.PROBE
            return


def with_libraries_sought(candidate: Candidate, pins: list[str], context: Context) -> list[str]:
    """The pins, with that of the loader's cache cut down to the libraries whose names are among the entries."""
    if LOADER_CACHE not in candidate.searches or LOADER_CACHE not in candidate:
        return pins
    index = candidate.paths.index(LOADER_CACHE)
    mode, _, digest = pins[index].rpartition(" ")
    try:
        rows, in_each_name = _rows_by_name(context.place_of(LOADER_CACHE), digest)
    except (OSError, ValueError, struct.error):
        return pins
    names = {path.rpartition("/")[2] for path in candidate.paths if in_each_name in path}
    found = ", ".join([rows[name] for name in sorted(names) if name in rows])
    return [*pins[:index], f"{mode} [{found}]", *pins[index + 1 :]]


@lru_cache(maxsize=4)
def _rows_by_name(path: str, digest: str) -> tuple[dict[str, str], str]:
    """Each library's rows as text, and a part that all the names have, by which most paths can be passed over.

    Raises ValueError if the file has another digest by now, or a format that is not known.
    """
    with open(path, "rb") as file:
        data = file.read()
    magic, count = _HEADER.unpack_from(data)
    if magic != _MAGIC or digest_bytes(data) != digest:
        raise ValueError("not the cache that was pinned")
    table: Iterable[tuple[int, ...]] = _ROW.iter_unpack(data[_HEADER.size : _HEADER.size + count * _ROW.size])
    rows: dict[str, list[str]] = {}
    for flags, name, place, kernel, capabilities in table:
        # Capabilities are an index into the extensions, so such a row holds only for this very file.
        row = flags, _string(data, place), kernel, capabilities and (capabilities, digest)
        rows.setdefault(_string(data, name), []).append(repr(row))
    return {name: ", ".join(texts) for name, texts in rows.items()}, ".so" * all(".so" in name for name in rows)


def _string(data: bytes, offset: int) -> str:
    return os.fsdecode(data[offset : data.index(0, offset)])
