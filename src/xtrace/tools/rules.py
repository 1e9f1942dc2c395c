"""Tool rules: rows that give traits to programs. The built-in rows are in rules.toml, in the form that users write."""

import re
from collections.abc import Iterable, Mapping
from enum import StrEnum
from fnmatch import translate
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.tools.programs import ProgramKind, programs_of
from xtrace.tools.rows import meaning_of, parse_rows

_LENGTH_LIMIT = 1024
_TABLE = Path(__file__).with_name("rules.toml")
_PROGRAM_GROUPS = {
    "compilers": ProgramKind.C_FAMILY,
    "archivers": ProgramKind.ARCHIVER,
    "shells": ProgramKind.PLAIN_SHELL,
}
# Raise this when the recorder comes to pin more, so that results stored before then no longer hit.
_RECORDER_VERSION = 2


class Trait(StrEnum):
    """A habit of a program. Traits that begin with `ignores` relax the defaults, and the others tighten them."""

    IGNORES_OLD_OUTPUT = "ignores-old-output"
    IGNORES_TIMES = "ignores-times"
    IGNORES_CWD = "ignores-cwd"
    IGNORES_ROOT_ARGUMENTS = "ignores-root-arguments"
    IGNORES_ENVIRONMENT = "ignores-environment"
    IGNORES_STREAMS = "ignores-streams"
    IGNORES_TERMINAL = "ignores-terminal"
    IGNORES_HOST = "ignores-host"
    IGNORES_RANDOM = "ignores-random"
    IGNORES_CLOCK = "ignores-clock"
    IGNORES_RAW_CLOCK = "ignores-raw-clock"
    IGNORES_FILES = "ignores-files"
    IGNORES_LOG = "ignores-log"
    USES_TIMES = "uses-times"
    USES_FOLDER_TIMES = "uses-folder-times"
    USES_PROCESSOR = "uses-processor"
    USES_RANDOM = "uses-random"
    USES_CLOCK = "uses-clock"
    USES_MACHINE = "uses-machine"
    FILLS_CACHES = "fills-caches"
    UNCACHEABLE = "uncacheable"

    @property
    def relaxes(self) -> bool:
        return self.startswith("ignores")


class Rule(NamedTuple):
    """One parsed row of rules.toml or of [[rule]]. A condition is None if the row does not have it."""

    name: str
    programs: re.Pattern[str]
    traits: frozenset[Trait]
    reason: str
    when: re.Pattern[str] | None
    unless: re.Pattern[str] | None
    when_reads: re.Pattern[str] | None
    unless_finds: re.Pattern[str] | None
    when_writes: re.Pattern[str] | None
    when_mentions: re.Pattern[bytes] | None
    unless_mentions: re.Pattern[bytes] | None
    files: re.Pattern[str] | None
    except_files: re.Pattern[str] | None

    def covers(self, path: str) -> bool:
        return bool(not self.files or self.files.match(path)) and not self.excepts(path)

    def excepts(self, path: str) -> bool:
        return bool(self.except_files and self.except_files.match(path))


_KEYS = (*(name.replace("_", "-") for name in Rule._fields), "except-phrases")


@cache
def builtin_rules() -> tuple[Rule, ...]:
    return parse_rules(_table()["rule"])


@cache
def builtin_version() -> str:
    """The text that stands for the built-in rules in the weak fingerprint."""
    meaning = meaning_of([_groups(), *_table()["rule"]])
    return f"{_RECORDER_VERSION}-{digest_bytes(meaning.encode())[:16]}"


def parse_rules(rows: Iterable[Mapping[str, object]]) -> tuple[Rule, ...]:
    return parse_rows("rule", rows, _KEYS, _parse_rule)


def _parse_rule(row: Mapping[str, object]) -> Rule:
    programs, traits = _any_glob(_programs(row)), _traits(row)
    if not programs or not traits:
        raise XtraceError("it needs both 'programs' and 'traits'")
    for trait in (Trait.IGNORES_FILES, Trait.IGNORES_LOG):
        if trait in traits and "files" not in row:
            raise XtraceError(f"the trait '{trait}' needs 'files'")
    phrases = _texts(row, "except-phrases")
    return Rule(
        _text(row, "name"),
        programs,
        traits,
        _text(row, "reason"),
        _any_glob(_texts(row, "when")),
        _any_glob(_texts(row, "unless")),
        _any_glob(_texts(row, "when-reads")),
        _any_glob(_texts(row, "unless-finds")),
        _any_glob(_texts(row, "when-writes")),
        _any_word(_texts(row, "when-mentions"), phrases),
        _any_word(_texts(row, "unless-mentions"), phrases),
        _any_glob(_texts(row, "files")),
        _any_glob(_texts(row, "except-files")),
    )


def _text(row: Mapping[str, object], key: str) -> str:
    value = row.get(key, "")
    if not isinstance(value, str):
        raise XtraceError(f"{key!r} must be a string")
    return value


def _texts(row: Mapping[str, object], key: str) -> tuple[str, ...]:
    if key not in row:
        return ()
    value = row[key]
    if not (isinstance(value, list | tuple) and value and all(isinstance(text, str) and text for text in value)):
        raise XtraceError(f"{key!r} must be a list of one or more strings, none of them empty")
    if max(map(len, value)) > _LENGTH_LIMIT:
        raise XtraceError(f"each string of {key!r} may have at most {_LENGTH_LIMIT} characters")
    return tuple(member for text in value for member in _groups().get(text, [text]))


def _programs(row: Mapping[str, object]) -> tuple[str, ...]:
    programs = _texts(row, "programs")
    for name in programs:
        if "/" in name:
            raise XtraceError(f"'programs' takes names without folders, unlike {name!r}")
        if name.startswith("@"):
            raise XtraceError(f"the group {name!r} is none of {', '.join(_groups())}")
    return programs


@cache
def _groups() -> dict[str, list[str]]:
    groups = {name: sorted(programs_of(kind)) for name, kind in _PROGRAM_GROUPS.items()} | _table()["groups"]
    named = {f"@{name}": members for name, members in groups.items()}
    return {
        name: [each for member in members for each in named.get(member, [member])] for name, members in named.items()
    }


@cache
def _table() -> dict[str, Any]:
    import tomllib

    return tomllib.loads(_TABLE.read_text("utf-8"))


def _traits(row: Mapping[str, object]) -> frozenset[Trait]:
    names = _texts(row, "traits")
    if unknown := [name for name in names if name not in set(Trait)]:
        raise XtraceError(f"the trait {unknown[0]!r} is none of {', '.join(Trait)}")
    return frozenset(map(Trait, names))


@lru_cache(maxsize=512)
def _any_glob(globs: tuple[str, ...]) -> re.Pattern[str] | None:
    return re.compile("|".join(map(translate, globs))) if globs else None


@lru_cache(maxsize=512)
def _any_word(words: tuple[str, ...], phrases: tuple[str, ...]) -> re.Pattern[bytes] | None:
    """A pattern for any of these words. A word does not count as part of a longer one, or of one of the phrases."""
    # The test of what comes before stands last, where it does not keep the search from skipping ahead.
    pieces = [rf"{re.escape(word)}(?!\w)(?<!\w{re.escape(word)}){_outside(phrases, word)}" for word in words]
    return re.compile("|".join(pieces).encode(errors="surrogateescape")) if words else None


def _outside(phrases: tuple[str, ...], word: str) -> str:
    """A pattern that, placed after the word, fails where the word is part of one of the phrases."""
    parts = [phrase.partition(word) for phrase in phrases if word in phrase]
    return "".join(f"(?!(?<={re.escape(before + word)}){re.escape(after)})" for before, _, after in parts)
