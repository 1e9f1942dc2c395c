"""The inputs whose mtimes a compiler is known to leave alone, though a built-in rule says that it uses times."""

import os
import re
from collections.abc import Callable
from itertools import pairwise
from stat import S_ISREG

from xtrace.record.derive.program_inputs import is_runtime_file
from xtrace.record.derive.traits import Program
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.tools.clang_cl import precompiled_names
from xtrace.tools.rules import Trait

_USERS = frozenset({"precompiled", "precompiled-by-flag"})
_MAKERS = frozenset({"precompiling", "precompiling-by-flag"})
_MAGIC = b"CPCH"
_SIZE_LIMIT = 64 << 20
# However __TIMESTAMP__ is pasted together from two pieces, one of them holds one of these.
_TIMESTAMP_PIECE = re.compile(rb"(?<![A-Za-z0-9])__TIMES|STAMP__")


def untimed_inputs(program: Program, tree: Tree) -> Callable[[PathNode], bool] | None:
    """A test for the files that need only be pinned by content. None if there are none."""
    rules = program.rule_names(Trait.USES_TIMES)
    if rules == {"compiler-timestamp"}:
        # For the date of SOURCE_DATE_EPOCH it loads the time zone too.
        return (lambda _: True) if program.has_fixed_date and not _may_name_timestamp(program) else None
    if not rules or not rules <= _USERS | _MAKERS or any(word.startswith("-fmodules") for word in program.arguments):
        return None
    has_no_timestamps = "-fno-pch-timestamp" in program.arguments
    if (
        rules & _MAKERS
        or "-" in program.arguments
        or any(map(_is_precompiled, map(tree.where, program.paths_written())))
    ):
        return (lambda _: True) if has_no_timestamps and not rules & _USERS else None
    # A precompiled file's own time is checked only against what another one, which imports it, has stored.
    named = _named_precompiled(program)
    if has_no_timestamps and len(named) == 1 and (shifted := _shifted_bits(named[0], program, tree)):
        return lambda node: node in named or not _holds_mtime(shifted, node)
    return named.__contains__


def _is_precompiled(path: str) -> bool:
    """Is the file a precompiled header? `clang a.h -o b` makes one without a flag or a suffix that says so."""
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb", buffering=0) as file:
            return file.read(len(_MAGIC)) == _MAGIC
    except OSError:
        return False


def _inputs(program: Program) -> list[PathNode]:
    return [node for node in program.nodes_read if S_ISREG(node.mode) and not (node.kernel or is_runtime_file(node))]


def _may_name_timestamp(program: Program) -> bool:
    texts = ["\0".join(program.arguments).encode(errors="replace"), *map(program.text_of, _inputs(program))]
    return any(text is None or _TIMESTAMP_PIECE.search(text.replace(b"\\\n", b"")) for text in texts)


def _named_precompiled(program: Program) -> list[PathNode]:
    words = [word for word in program.process.argv if word != "-Xclang"]
    names = [name for flag, name in pairwise(words) if flag == "-include-pch"]
    names += [word.rpartition("=")[2] for word in words if word.startswith("-fmodule-file=")]
    names += precompiled_names(program.arguments)
    paths = set(map(program.path_of, names))
    return [node for node in program.nodes_read if node.path in paths]


def _shifted_bits(precompiled: PathNode, program: Program, tree: Tree) -> list[bytes]:
    """The file at each offset of a bit, since its fields are not aligned. Empty if another such file was read too."""
    others = (program.text_of(node) for node in _inputs(program) if node is not precompiled)
    if any(text is None or text.startswith((_MAGIC, b"\x7fELF")) for text in others):
        return []
    try:
        with open(tree.where(precompiled.path), "rb") as file:
            data = file.read(_SIZE_LIMIT + 1)
    except OSError:
        return []
    if len(data) > _SIZE_LIMIT or not data.startswith(_MAGIC):
        return []
    bits = int.from_bytes(data, "little")
    return [(bits >> shift).to_bytes(len(data), "little") for shift in range(8)]


def _holds_mtime(shifted: list[bytes], node: PathNode) -> bool:
    """The run passed, so each time that the precompiled file holds of an input is the one that this input has."""
    seconds = node.before.mtime_ns // 10**9 if node.before else -1
    return not 0 <= seconds < 1 << 31 or any(seconds.to_bytes(4, "little") in data for data in shifted)
