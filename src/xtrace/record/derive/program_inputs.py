"""What a program was given and what it read. The conditions of tool rules are tested on this."""

import os
import re
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise
from typing import Self

from xtrace.model.context import Context
from xtrace.model.reasons import Reason
from xtrace.record.events.observations import AccessBit, Observations
from xtrace.record.fs.tree import PathNode, Tree
from xtrace.tools.clang_cl import MODE_FLAG, arguments_from_variables, dashed_spellings, is_called_as_cl
from xtrace.tools.programs import applet_name, program_name
from xtrace.tools.response_files import read_small_file, split_response_file
from xtrace.tools.rules import Rule
from xtrace.tools.scripts import first_script, is_piped
from xtrace.trace.events import Process

_COMMENT = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
_BYTECODE = re.compile(r"(.*)/__pycache__/([^./]+)\.[^/]+\.pyc$")
_INCLUDE_VARIABLES = ("CPATH", "C_INCLUDE_PATH", "CPLUS_INCLUDE_PATH", "OBJC_INCLUDE_PATH")
_MISS, _READ = AccessBit.MISS, AccessBit.READ
_TEXT_LIMIT = 128 << 20
# What a program reads in order to start says nothing of its job.
_RUNTIME_FILE = re.compile(r"/etc/ld\.so\.|/usr/(lib\d*|share)/(.*/)?(locale|gconv)/|.*\.so(\.\d+)*$")
# In a container, a project often lies in /usr/src/app or /usr/app.
_SYSTEM = re.compile(r"/usr/(?!(local/)?(src|app)/)")
_SYSTEM_HEADER = re.compile(rf"{_SYSTEM.pattern}(.*/)?include/")


def is_runtime_file(node: PathNode) -> bool:
    return bool(_RUNTIME_FILE.match(node.path))


def time_zones_among(paths: Iterable[str]) -> list[str]:
    return [
        path
        for path in paths
        if path == "/etc/localtime"
        or ("/zoneinfo" in path and ("/zoneinfo/" in path or path.endswith("/share/zoneinfo")))
    ]


class SharedInputs:
    """What all the programs of a run share: its variables, and the text of its inputs."""

    def __init__(self, context: Context, tree: Tree, observed: Observations) -> None:
        self.observed = observed
        self._roots, self._tree, self._env = context.roots, tree, context.action.env
        self.overrides_clang = bool(self._env.get("CCC_OVERRIDE_OPTIONS"))
        self.has_fixed_date = "SOURCE_DATE_EPOCH" in self._env
        self.include_options = [f"-I{self._env[name]}" for name in _INCLUDE_VARIABLES if self._env.get(name)]
        self._texts: dict[str, bytes | None] = {}
        self._budget = _TEXT_LIMIT

    @cached_property
    def expandable_values(self) -> bytes:
        """The values that have a `$` in them. make expands the text of a variable, and a shell may be told to."""
        return os.fsencode("\0".join(value for value in self._env.values() if "$" in value))

    @cached_property
    def values(self) -> bytes:
        return os.fsencode("\0".join(self._env.values()))

    @cached_property
    def cl_arguments(self) -> list[str]:
        return arguments_from_variables(self._env)

    @cached_property
    def exported_functions(self) -> bytes:
        return os.fsencode("\0".join(value for name, value in self._env.items() if name.startswith("BASH_FUNC_")))

    def is_in_workspace(self, path: str) -> bool:
        return path.startswith(f"{self._roots.workspace}/") and not _SYSTEM.match(path)

    def name_roots(self, words: list[str]) -> list[str]:
        for label, folder in self._roots.deepest_first:
            words = [word.replace(folder, label) for word in words]
        return words

    def text_of(self, path: str) -> bytes | None:
        """A file's content. None if it cannot be read again, or the run's programs have read too much to search."""
        if path not in self._texts:
            text = self._texts[path] = read_small_file(self._tree.where(path)) if self._budget > 0 else None
            self._budget -= len(text or b"")
            if self._tree.has_changed_since_snapshot(path):
                self.observed.add_obstacle(Reason.INPUT_CHANGED, None, "{} changed before the run was recorded", path)
        return self._texts[path]


class ProgramInputs:
    """The arguments of one program and its forks, and the files that they read and wrote."""

    def __init__(self, process: Process, parent: Self | None, shared: SharedInputs) -> None:
        self.process = process
        self.parent: Self | None = parent
        self.indexes: list[int] = []
        self._shared = shared
        self._has_unknown_arguments = False

    @cached_property
    def name(self) -> str:
        """The name of the binary, so a script called `gcc` is not gcc."""
        return applet_name(program_name(self.process.executable), self.process.argv)

    @cached_property
    def arguments(self) -> list[str]:
        """The arguments, with response files expanded, and with each root's name for its path."""
        return self._shared.name_roots(self._plain_arguments)

    @cached_property
    def _plain_arguments(self) -> list[str]:
        arguments = [*self.process.argv[1:], *self._configured_arguments()]
        self._expand_response_files(arguments)
        if self.name.startswith("clang") and (MODE_FLAG in arguments or is_called_as_cl(self.process.argv)):
            arguments += self._expand_response_files([MODE_FLAG, *self._shared.cl_arguments])
            arguments += dashed_spellings(arguments)
        return arguments

    def _expand_response_files(self, arguments: list[str]) -> list[str]:
        expanded: set[str] = set()
        for argument in arguments:
            if argument.startswith("@") and argument not in expanded:
                expanded.add(argument)
                arguments += self._response_file(argument[1:])
        return arguments

    def _configured_arguments(self) -> list[str]:
        """The options that clang takes from configuration files, named or not, and from variables."""
        if not self.name.startswith("clang"):
            return []
        self._has_unknown_arguments |= self._shared.overrides_clang
        words = "\0".join(self.process.argv).replace("--config=", "--config\0").split("\0")
        named = [f"/{os.path.basename(name)}" for flag, name in pairwise(words) if flag == "--config"]
        endings = (".cfg", *named)
        texts = [self._shared.text_of(node.path) for node in self.nodes_read if node.path.endswith(endings)]
        self._has_unknown_arguments |= None in texts
        configured = [word for text in texts if text for word in split_response_file(_COMMENT.sub(b"", text))]
        return configured + self._shared.include_options

    @property
    def has_fixed_date(self) -> bool:
        return self._shared.has_fixed_date

    def text_of(self, node: PathNode) -> bytes | None:
        return self._shared.text_of(node.path)

    def arguments_and_values(self) -> tuple[bytes, bytes]:
        """The text of its arguments, and that of the run's variables."""
        return os.fsencode("\0".join(self.process.argv[1:])), self._shared.values

    def path_of(self, name: str) -> str:
        return os.path.normpath(os.path.join(self.process.cwd, name))

    def _script_names(self) -> Iterator[str]:
        """The name of the program's `#!` script, if any.

        The kernel puts a script's path after its interpreter and at most one option.
        """
        script = next((word for word in self.process.argv[1:3] if not word.startswith("-")), "")
        if (data := self._read(script)) and data.startswith(b"#!"):
            yield os.path.basename(script)

    @cached_property
    def nodes_read(self) -> list[PathNode]:
        observed = self._shared.observed
        found = [node for i in self.indexes for node, bits in observed.inputs[i].items() if bits & _READ]
        return list(dict.fromkeys(found + [node for i in self.indexes for node in observed.read_produced.get(i, ())]))

    @cached_property
    def _paths_wanted(self) -> list[str]:
        """The files that the program read, and the time zones that it missed: it formats times without one too."""
        inputs = self._shared.observed.inputs
        missed = [node.path for i in self.indexes for node, bits in inputs[i].items() if bits & _MISS]
        return [*[node.path for node in self.nodes_read], *time_zones_among(missed)]

    @cached_property
    def _paths_found(self) -> set[str]:
        """The files that the program read though no argument names them."""
        named = set(map(self.path_of, self._plain_arguments))
        return {node.path for node in self.nodes_read} - named

    def paths_written(self) -> Iterator[str]:
        return (node.path for index in self.indexes for node in self._shared.observed.written.get(index, ()))

    @cached_property
    def _sources(self) -> list[str]:
        paths = [
            n.path for n in self.nodes_read if not (n.kernel or is_runtime_file(n) or _SYSTEM_HEADER.match(n.path))
        ]
        if self.name.startswith("python"):  # In bytecode, a name runs into the letter that tags the next value.
            paths += [f"{found[1]}/{found[2]}.py" for found in map(_BYTECODE.match, paths) if found]
        return paths

    def _texts(self, rule: Rule) -> Iterator[bytes | None]:
        """The arguments, and the scripts and sources that it read. None stands for one that cannot be read again."""
        yield os.fsencode("\0".join(self.process.argv[1:]))
        if self.name == "bash":
            yield self._shared.exported_functions
        if self.has_piped_script:
            yield None
        for path in self._sources:
            if rule.covers(path) or (path == self._first_script and not rule.excepts(path)):
                yield self._shared.text_of(path)

    @property
    def has_piped_script(self) -> bool:
        return is_piped(self._script_argument)

    @cached_property
    def _script_argument(self) -> str:
        return first_script(self.name, self.process.argv[1:])

    @cached_property
    def _first_script(self) -> str:
        """The rules know scripts from data by their endings, but the one that a program starts with needs none."""
        script = self._script_argument
        return script and self.path_of(script)

    def _response_file(self, path: str) -> list[str]:
        name = f"/{os.path.basename(path)}"
        data = self._read(path)
        if data is not None:
            return split_response_file(data)
        if not any(node.path.endswith(name) for node in self.nodes_read):
            return []
        # Given a response file, gcc hands the same options to its children in temporary ones.
        if self.parent and any(word.startswith("@") for word in self.parent.process.argv):
            inherited = [word for word in self.parent.arguments if not word.startswith("@")]
            self._has_unknown_arguments |= self.parent._has_unknown_arguments
            return inherited
        self._has_unknown_arguments = True
        return []

    def _read(self, path: str) -> bytes | None:
        return self._shared.text_of(os.path.join(self.process.cwd, path))
