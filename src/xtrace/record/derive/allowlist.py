"""The allowlist: accesses that the user has accepted, by program and path."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import NamedTuple

from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.globs import check_wildcard_count
from xtrace.model.reasons import Reason
from xtrace.record.derive.lineage import Lineage
from xtrace.record.run import Access, Obstacle
from xtrace.tools.rows import parse_rows
from xtrace.trace.events import Process

IGNORE, NEVER_CACHE = "ignore", "never-cache"


class Allowance(NamedTuple):
    """One parsed row of [[allow]]. An empty list sets no condition."""

    programs: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    addresses: tuple[str, ...] = ()
    rules: tuple[str, ...] = ()
    effect: str = IGNORE
    reason: str = ""


def parse_allowlist(rows: Iterable[Mapping[str, object]]) -> tuple[Allowance, ...]:
    allowances = parse_rows("allow", rows, Allowance._fields, _parse_row)
    check_wildcard_count(path for row in allowances for path in row.paths)
    return allowances


def _parse_row(row: Mapping[str, object]) -> Allowance:
    programs, paths, addresses, rules = (_texts(row, key) for key in ("programs", "paths", "addresses", "rules"))
    effect, reason = row.get("effect", IGNORE), row.get("reason", "")
    if effect not in (IGNORE, NEVER_CACHE):
        raise XtraceError(f"'effect' must be {IGNORE!r} or {NEVER_CACHE!r}, not {effect!r:.80}")
    if not isinstance(reason, str):
        raise XtraceError("'reason' must be a string")
    if any("/" in name for name in programs):
        raise XtraceError("'programs' takes names without folders")
    if not (programs or paths or addresses or (rules and effect == IGNORE)):
        raise XtraceError("it needs 'programs', 'paths' or 'addresses'")
    return Allowance(programs, paths, addresses, rules, str(effect), reason)


def _texts(row: Mapping[str, object], key: str) -> tuple[str, ...]:
    if key not in row:
        return ()
    value = row[key]
    texts = value if isinstance(value, list | tuple) else [value]
    if not (texts and all(isinstance(text, str) and text for text in texts)):
        raise XtraceError(f"{key!r} must be a list of one or more strings, none of them empty")
    return tuple(map(str, texts))


class Allowlist:
    """The rows of [[allow]], matched against the processes and paths of one run."""

    def __init__(self, rows: Iterable[Allowance], context: Context, lineage: Lineage) -> None:
        self._rows = [(row, context.matcher(row.paths)) for row in rows]
        self._roots, self._lineage = context.roots, lineage
        self._names: dict[int, set[str]] = {}

    def covering(self, process: int | None, path: str) -> Iterator[Allowance]:
        """The rows for a rooted path or an address, when used by a process or one that it started."""
        for row, has_path in self._rows:
            is_anywhere = not (row.paths or row.addresses)
            is_there = is_anywhere or has_path(self._roots.absolute(path)) or _matches([path], row.addresses)
            if is_there and (not row.programs or (process is not None and self._is_under(process, row))):
                yield row

    def _is_under(self, process: int, row: Allowance) -> bool:
        if process not in self._names:
            self._names[process] = {name for i in self._lineage.upwards(process) for name in self._lineage.names(i)}
        return _matches(self._names[process], row.programs)


def never_cached(context: Context, processes: Sequence[Process], accesses: Iterable[Access]) -> Iterator[Obstacle]:
    """An obstacle for the first access that is permitted but never cached."""
    rows = [row for row in parse_allowlist(context.allow) if row.effect == NEVER_CACHE]
    lineage = Lineage(processes)
    allowlist = Allowlist(rows, context, lineage)
    for process, op, path in accesses if rows else ():
        if any(allowlist.covering(process, path)):
            detail = f"{lineage.name(process)} made an access that the allowlist never caches: {op} {path}"
            yield Obstacle(Reason.ALLOWLIST, detail.rstrip(), process)
            return


def _matches(texts: Iterable[str], globs: tuple[str, ...]) -> bool:
    """Does any text match any glob? A glob's own text counts too, as in `[::1]:80`."""
    return any(text == glob or fnmatchcase(text, glob.replace("[:", "[[]:")) for text in texts for glob in globs)
