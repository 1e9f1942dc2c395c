"""Reading ninja's manifests and dyndep files.

`ninja -t` does not tell which outputs share a statement, where a statement is, or whether it has a depfile.
"""

import os
import re
from collections import ChainMap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from xtrace.audit.buildgraph.graph import UnknownGraph

NESTING_LIMIT = 100
VALUE_SIZE_LIMIT = 64 << 20
_LINE = re.compile(r" *#.*\n?|(?:[^$\n]++|\$\r?\n|\$.)*\n?|.")
_CONTINUATION = re.compile(r"(\$\$)|\$\r?\n *")
_TOKEN = re.compile(r"\|[|@]?|:|(?:[^$ :|]++|\$.)+")
_REFERENCE = re.compile(r"\$(?:([$ :])|([\w-]+)|\{([\w.-]+)\})", re.ASCII)
_BINDING = re.compile(r" *([\w.-]+) *= *(.*)", re.DOTALL)
_NEEDS_NO_QUOTES = re.compile(r"[\w+./-]*", re.ASCII)

Bindings = dict[str, str]


@dataclass(slots=True)
class Statement:
    """One `build` statement of a manifest or dyndep file."""

    place: str
    rule: str
    outputs: dict[str, list[str]]
    inputs: dict[str, list[str]]
    """Both by the mark that they follow: "", "|", "||" or "|@"."""
    own: Bindings = field(default_factory=dict)
    of_rule: Bindings = field(default_factory=dict)
    """Not yet expanded."""
    of_file: ChainMap[str, str] = field(default_factory=ChainMap)

    def value(self, name: str, *, for_shell: bool = False) -> str:
        return self._value(name, for_shell, {}, 0)

    def _value(self, name: str, for_shell: bool, expanded: Bindings, depth: int) -> str:
        if name in ("in", "in_newline", "out"):
            names = (self.outputs if name == "out" else self.inputs).get("", [])
            return ("\n" if name == "in_newline" else " ").join(map(_quote, names) if for_shell else names)
        if name in self.own or name not in self.of_rule:
            return self.own.get(name, self.of_file.get(name, ""))
        if depth > NESTING_LIMIT:
            raise UnknownGraph(f"{self.place}: the variable {name} refers to itself")
        if name not in expanded:
            expanded[name] = _expand(
                self.of_rule[name], lambda inner: self._value(inner, for_shell, expanded, depth + 1)
            )
        return expanded[name]


def read_statements(folder: str, file: str) -> list[Statement]:
    return list(_read(folder, file, ChainMap(), ChainMap(), 0))


def canonical(name: str) -> str:
    return os.path.normpath(name) if "./" in name or "//" in name or name.endswith(("/", ".")) else name


def _read(
    folder: str, file: str, variables: ChainMap[str, str], rules: ChainMap[str, Bindings], depth: int
) -> Iterator[Statement]:
    if depth > NESTING_LIMIT:
        raise UnknownGraph(f"{file} is included more than {NESTING_LIMIT} levels deep")

    def in_file(name: str) -> str:
        return variables.get(name, "")

    for number, line, bindings in _declarations(os.path.join(folder, file)):
        keyword, _, rest = line.partition(" ")
        if keyword == "build":
            own = {name: _expand(text, in_file) for name, text in bindings.items()}
            statement = _statement(f"{file}:{number}", rest, variables.new_child(own))
            statement.own, statement.of_rule, statement.of_file = own, rules.get(statement.rule, {}), variables
            yield statement
        elif keyword == "rule":
            rules[rest.strip()] = bindings
        elif keyword == "include":
            yield from _read(folder, _expand(rest.strip(), in_file), variables, rules, depth + 1)
        elif keyword == "subninja":
            yield from _read(
                folder, _expand(rest.strip(), in_file), variables.new_child(), rules.new_child(), depth + 1
            )
        elif binding := _BINDING.fullmatch(line):
            variables[binding[1]] = _expand(binding[2], in_file)


def _declarations(path: str) -> list[tuple[int, str, Bindings]]:
    """Each line that is not indented, with its number and the bindings below it."""
    if not os.path.isfile(path):
        raise UnknownGraph(f"cannot read {path}: it is missing, or no regular file")
    try:
        with open(path, "rb") as file:
            text = os.fsdecode(file.read())
    except OSError as error:
        raise UnknownGraph(f"cannot read {path}: {error.strerror}") from None
    declarations: list[tuple[int, str, Bindings]] = []
    number = 1
    for raw in _LINE.findall(text):
        line = _CONTINUATION.sub(r"\1", raw).rstrip("\r\n")
        if line.startswith(" "):
            if declarations and (binding := _BINDING.fullmatch(line)):
                declarations[-1][2][binding[1]] = binding[2]
        elif line and not line.startswith("#"):
            declarations.append((number, line, {}))
        number += raw.count("\n")
    return declarations


def _statement(place: str, text: str, variables: ChainMap[str, str]) -> Statement:
    tokens = _TOKEN.findall(text)
    colon = tokens.index(":") if ":" in tokens[:-1] else 0
    if not (outputs := _by_mark(tokens[:colon], variables)):
        raise UnknownGraph(f"{place}: a build statement needs an output and a rule")
    return Statement(place, tokens[colon + 1], outputs, _by_mark(tokens[colon + 2 :], variables))


def _by_mark(tokens: list[str], variables: ChainMap[str, str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    mark = ""
    for token in tokens:
        if token.startswith("|"):
            mark = token
        else:
            groups.setdefault(mark, []).append(canonical(_expand(token, lambda name: variables.get(name, ""))))
    return groups


def _expand(text: str, look_up: Callable[[str], str]) -> str:
    size = 0

    def replacement(found: re.Match[str]) -> str:
        nonlocal size
        size += len(value := found[1] or look_up(found[2] or found[3]))
        if size > VALUE_SIZE_LIMIT:
            raise UnknownGraph(f"a variable expands to more than {VALUE_SIZE_LIMIT >> 20} MiB")
        return value

    return _REFERENCE.sub(replacement, text) if "$" in text else text


def _quote(name: str) -> str:
    return name if _NEEDS_NO_QUOTES.fullmatch(name) else "'" + name.replace("'", "'\\''") + "'"
