"""Getting make to tell its graph and its commands, without running a recipe."""

import os
import re
import tempfile
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.buildgraph.invocations import Invocation
from xtrace.audit.buildgraph.make.arguments import MakeArguments
from xtrace.audit.buildgraph.read_only import ToolOutput, ask, confinement, working_bubblewrap

OWN_MAKEFILE = "xtrace-query.mk"
_FLAGS = ("--dry-run", "--always-make", "--keep-going", "--print-data-base", "--trace", "--no-print-directory", "-j1")

# Even a dry run remakes makefiles, and runs lines with `+` or $(MAKE). Read last, this hands them all to _RECIPE_TAKER.
_OWN_RULES = f"""\
MAKEFILE_LIST := $(filter-out {{scratch}}/%,$(MAKEFILE_LIST))
xtrace.flags := $(.SHELLFLAGS)
%: override .SHELLFLAGS = {{scratch}}/take-recipe $(SHELL) $(xtrace.flags)
%: export XTRACE_TARGET = $(@:{{scratch}}/%=%)
{{scratch}}/{OWN_MAKEFILE}: ; true
"""
# A $(shell) in a recipe comes this way too, and is known by its pipe. Of a recipe, only the variables are kept.
_RECIPE_TAKER = """\
[ -p /dev/stdout ] && exec "$@"
{{ command -p env -0; printf '\\0'; }} >> {scratch}/recipes
"""
_MAY_ACT = re.compile(rb"\$[({](?:shell|file|guile)\s|^[\w. ]+!=|^-?load\s|:.*\.SHELLFLAGS", re.MULTILINE)
_MAY_LIST = re.compile(rb"\$[({](?:shell|wildcard)\s|^[\w. ]+!=|^[^\t#\n][^=:\n]*:[^=;\n]*\*\.", re.MULTILINE)
_RUNTIME_FILE = re.compile(r"^/(?:proc|sys|dev)/|\.so[.\d]*$|/ld\.so\.|^/usr/.*/(?:locale|gconv)/")
_FATAL = re.compile(r"^.*\*\*\* .*  Stop\.$", re.MULTILINE)


class DryRun(NamedTuple):
    """What one dry run of make gave."""

    output: str
    environments: dict[str, dict[str, str]]
    """What a further make would inherit from each target with a recursive line. OWN_MAKEFILE stands for the rest."""

    @property
    def remade_first(self) -> list[str]:
        """The makefiles and what they need, which make remakes with no -n in force."""
        flags = {name: env.get("MAKEFLAGS", "n").partition(" ")[0] for name, env in self.environments.items()}
        return [name for name in flags if "n" not in flags[name] and name != OWN_MAKEFILE]


class MakeQuery:
    """Asks make for its graph and commands, without letting it change any file."""

    def __init__(self, audited: AuditedRun) -> None:
        self._audited = audited
        self._bubblewrap = working_bubblewrap()

    def dry_run(self, invocation: Invocation, env: Mapping[str, str], hidden: Iterable[str] = ()) -> DryRun:
        """Run make without running its recipes. The `hidden` files, by their rooted paths, seem not to be there."""
        process = invocation.process
        arguments = MakeArguments(process.argv, process.cwd)
        with tempfile.TemporaryDirectory(prefix="xtrace-") as folder:
            scratch = os.path.realpath(folder)
            _write_own_files(scratch)
            unnamed = [] if arguments.named_makefiles else arguments.makefiles
            files = [f"--file={name}" for name in (*unnamed, f"{scratch}/{OWN_MAKEFILE}")]
            argv = [process.executable, *arguments.options, *files, *_FLAGS, *arguments.rest]
            called = os.path.join(process.cwd, process.argv[0]) if "/" in process.argv[0] else process.argv[0]
            env = {**env, "MAKE_COMMAND": called, "LANGUAGE": "C", "TMPDIR": scratch}
            answer = ask([*self._guard(invocation, scratch, hidden), *argv], process.cwd, env, scratch)
            _check(answer)
            return DryRun(answer.stdout, _read_environments(f"{scratch}/recipes"))

    def is_worth_hiding(self, invocation: Invocation) -> bool:
        """Whether files can be hidden, and its graph may depend on which there are."""
        return bool(self._bubblewrap and self._makefile_with(_MAY_LIST, invocation))

    def _guard(self, invocation: Invocation, scratch: str, hidden: Iterable[str]) -> list[str]:
        """The start of a command line that confines make.

        Merely reading a makefile runs its $(shell) and $(file) again.
        """
        if self._bubblewrap:
            writable, absent = (set(map(self._audited.absolute, paths)) for paths in (invocation.written, hidden))
            return confinement(self._bubblewrap, invocation.process.cwd, scratch, writable, absent)
        if acting := self._makefile_with(_MAY_ACT, invocation):
            raise UnknownGraph(f"reading {acting} may run commands, and there is no working bubblewrap to confine them")
        return []

    def _makefile_with(self, pattern: re.Pattern[bytes], invocation: Invocation) -> str | None:
        makefiles = (path for path in sorted(invocation.read) if not _RUNTIME_FILE.search(path))
        return next((path for path in makefiles if _holds(self._audited.absolute(path), pattern)), None)


def _write_own_files(scratch: str) -> None:
    if not re.fullmatch(r"[\w/.+-]+", scratch):
        raise UnknownGraph(f"make cannot name the temporary folder {scratch!r}")
    for name, text in {OWN_MAKEFILE: _OWN_RULES, "take-recipe": _RECIPE_TAKER, "recipes": ""}.items():
        with open(f"{scratch}/{name}", "w") as file:
            file.write(text.format(scratch=scratch))


def _holds(makefile: str, pattern: re.Pattern[bytes]) -> bool:
    try:
        with open(makefile, "rb") as file:
            return bool(pattern.search(file.read()))
    except OSError:
        return False


def _check(answer: ToolOutput) -> None:
    if fatal := _FATAL.search(answer.stderr):
        raise UnknownGraph(f"a dry run ended with: {fatal[0]}")
    if "\n# Files\n" not in answer.stdout:
        raise UnknownGraph(f"it gave no database, as GNU make 4 does: {answer.stderr.strip()[:200]}")


def _read_environments(path: str) -> dict[str, dict[str, str]]:
    with open(path, "rb") as file:
        records = [record.split("\0") for record in os.fsdecode(file.read()).split("\0\0") if record]
    environments = [dict(pair.partition("=")[::2] for pair in record) for record in records]
    return {env.pop("XTRACE_TARGET", ""): env for env in environments}
