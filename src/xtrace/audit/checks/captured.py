"""The circumstances of the run that its outputs hold, each with advice on keeping it out."""

import os
import re
from collections.abc import Iterator

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.checks.prefix_map import C_COMPILERS, c_prefix_map_fix, rust_prefix_map_fix
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.evidence import elf
from xtrace.evidence.match import Circumstance, Match
from xtrace.evidence.pieces import Piece, Unpacking
from xtrace.evidence.search import ResultSearch
from xtrace.evidence.words import is_text, occurrences
from xtrace.tools.programs import COMPILERS

_CLOCK_SLACK_NS = 10**9
_GENERAL_FIX = "write a path relative to the workspace or to the output"
_DEPFILE = re.compile(rb"[^:\n]{1,4096}: ")
_SYMBOL_VERSION = re.compile(rb"\0GLIBC_(\d+(?:\.\d+)+)\0")
# The time of the last commit would miss on each commit, and on its own day look like the time of the run.
_TIME_FIX = "set SOURCE_DATE_EPOCH=315532800, or another fixed time, and take the time from it; or leave the time out"
_RULES_AND_FIXES = {
    Circumstance.PATH: ("absolute-path", _GENERAL_FIX),
    Circumstance.RUN_TIME: ("timestamp", _TIME_FIX),
    Circumstance.FILE_TIME: ("timestamp", _TIME_FIX),
    Circumstance.ZONE: ("timezone", "set TZ=UTC for the command"),
    Circumstance.HOST: ("hostname", "leave the host's name out, or pass in a fixed one"),
    Circumstance.USER: ("user", "leave the user's name out, or pass in a fixed one"),
    Circumstance.LIBC: ("libc-version", "leave the version out, or build in a pinned image with --image"),
}
_MTIME_FIXES = {
    "ar": "run ar and ranlib with the modifier D",
    "tar": "run tar with --mtime=@0",
    "gzip": "run gzip with -n",
    "zip": "set the files' times with touch -d 1980-01-02T00:00Z, and run zip with -X",
    "pyc": "set SOURCE_DATE_EPOCH when compiling, or PYTHONDONTWRITEBYTECODE=1 when running",
}
_JAR_FIX = "run jar with --date=1980-01-02T00:00:00Z"
_OWNER_FIXES = {
    "ar": "run ar and ranlib with the modifier D",
    "tar": "run tar with --owner=0 --group=0 --numeric-owner",
    "zip": "run zip with -X",
}


def check_captured_facts(audited: AuditedRun) -> Iterator[Finding]:
    search = ResultSearch(audited.run)
    for path in audited.products:
        if _was_rewritten(path, audited):
            yield _unchecked(path, "it has been changed since the run", "audit a new run", audited)
        else:
            yield from _search(path, search, audited)


def _was_rewritten(path: str, audited: AuditedRun) -> bool:
    try:
        status = os.lstat(audited.on_disk(path))
    except OSError:
        return False
    ended_ns = audited.run.ended_ns + _CLOCK_SLACK_NS
    # A view of its own hands its outputs over after the run.
    return not audited.context.locate and min(status.st_mtime_ns, status.st_ctime_ns) > ended_ns


def _search(path: str, search: ResultSearch, audited: AuditedRun) -> Iterator[Finding]:
    writer, pieces, told = audited.writer(path), Unpacking(audited.on_disk(path)), set()
    for piece in pieces:
        holds = f"{path}{f' ({piece.member})' if piece.member else ''} holds"
        for match in search.matches(piece, writer):
            if (rule := _RULES_AND_FIXES[match.circumstance][0]) not in told:
                told.add(rule)
                fix = _fix(match, piece, writer, audited)
                yield audited.finding(rule, path, writer, f"{holds} {match.what}", fix, member=piece.member)
        if "symbols" not in told and piece.data.startswith(elf.MAGIC) and (glibc := _newest_symbol_version(piece.data)):
            told.add("symbols")
            message = f"{holds} symbols of glibc {glibc}, and will not load with an older one"
            fix = "link in a pinned image with --image, against a sysroot, or with -static"
            yield audited.finding("libc-version", path, writer, message, fix, level=Level.NOTE, member=piece.member)
    if pieces.gap:
        yield _unchecked(path, pieces.gap, "compare whole outputs with --reproduce", audited)


def _fix(match: Match, piece: Piece, writer: int | None, audited: AuditedRun) -> str:
    if match.header_format == "zip" and audited.name(writer) == "jar" and match.circumstance is not Circumstance.USER:
        return _JAR_FIX
    if match.header_format:
        return (_OWNER_FIXES if match.circumstance is Circumstance.USER else _MTIME_FIXES)[match.header_format]
    if match.folder:
        return _path_fix(piece, match.folder, writer, audited)
    return _RULES_AND_FIXES[match.circumstance][1]


def _path_fix(piece: Piece, folder: str, writer: int | None, audited: AuditedRun) -> str:
    if piece.header:
        return "give the archiver relative paths, as with tar -C"
    is_compiled = audited.ran("rustc", *C_COMPILERS)
    is_plain = not piece.names and is_text(piece.data)
    if is_compiled and is_plain and _DEPFILE.match(piece.data):
        return "give the compiler relative paths, or leave this depfile out of the outputs"
    if is_plain and writer is not None and audited.lineage.names(writer).isdisjoint(COMPILERS):
        return _GENERAL_FIX
    if audited.ran("rustc"):
        return rust_prefix_map_fix(folder, writer, audited)
    if audited.ran("go"):
        return "build with -trimpath"
    if _is_run_path(folder, writer, audited):
        dollar = "$$" if writer in audited.invocations.job_of else "$"
        return f"make the run path relative, as in -Wl,-rpath,'{dollar}ORIGIN'"
    if piece.data.startswith(elf.MAGIC) or "debug_" in piece.member or audited.ran(*C_COMPILERS):
        return c_prefix_map_fix(folder, writer, audited)
    return _GENERAL_FIX


def _is_run_path(folder: str, writer: int | None, audited: AuditedRun) -> bool:
    words = "" if writer is None else "\0".join(audited.run.processes[writer].argv)
    return any(f"-rpath{joint}{folder}" in words for joint in "\0=,")


def _newest_symbol_version(data: bytes) -> str:
    found = filter(None, (_SYMBOL_VERSION.match(data, at) for at in occurrences(data, b"\0GLIBC_")))
    return max((match[1].decode() for match in found), key=lambda text: [*map(int, text.split("."))], default="")


def _unchecked(path: str, cause: str, fix: str, audited: AuditedRun) -> Finding:
    message = f"{path} was not fully searched for facts of the machine: {cause}"
    return audited.finding("unchecked", path, audited.writer(path), message, fix)
