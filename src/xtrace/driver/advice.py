"""What to do about a miss or an obstacle: the flag, or the lines for xtrace.toml."""

import json
import re
from collections.abc import Iterable, Iterator

from xtrace.model.reasons import Reason

_PATH = re.compile(r"(?:(?<=\s)|^)((?:\$\{\w+\}|/)[^\s,]*)")
_STEPS = "cache its steps instead, with `xtrace build`"
_INHERENT = "keep the step from doing this, or accept that it runs every time"
_AGAIN = "run it again"
# {path} is the first path in the obstacle's text, and {program} its first word. A tab begins a line of xtrace.toml.
_IGNORE = "if {path} cannot affect the result, give it to --ignore, or add to xtrace.toml:\n\tignore = [{quoted_path}]"
_FOR_OBSTACLES: dict[str, str] = {
    Reason.INCOMPLETE: "`xtrace doctor` says what the tracer can do on this machine",
    Reason.INTERRUPTED: _AGAIN,
    Reason.SURVIVORS: "wait for background work, and turn off the tool's daemon",
    Reason.STDIN: "name the input as a file, or run the command with </dev/null",
    Reason.DESCRIPTOR: "name the file, rather than hand down a descriptor",
    Reason.SOCKET: f"use the tool's offline mode and turn off its daemon, or {_STEPS}",
    Reason.FIFO: _IGNORE,
    Reason.DEVICE: _IGNORE,
    Reason.KERNEL_FILE: _IGNORE,
    Reason.RANDOM: "give the program a fixed seed; a key or a token must not be cached",
    Reason.CLOCK: "set SOURCE_DATE_EPOCH, or if any time will do, use --trust or add to xtrace.toml:\n\ttrust = true",
    Reason.MACHINE: (
        "if the answer of {program} cannot affect the result, add to xtrace.toml:\n"
        '\t[[rule]]\n\tprograms = [{quoted_program}]\n\ttraits = ["ignores-host"]'
    ),
    Reason.SIGNAL: _STEPS,
    Reason.OUTSIDE: _STEPS,
    Reason.IO_ERROR: _AGAIN,
    Reason.ATTRIBUTES: _IGNORE,
    Reason.SPECIAL_OUTPUT: _IGNORE,
    Reason.HARD_LINK: "copy the file rather than link it",
    Reason.KEPT_TIMES: _STEPS,
    Reason.INPUT_CHANGED: f"run it while nothing else writes there; or, {_IGNORE}",
    Reason.RULE: "remove that [[rule]] from xtrace.toml, if it is no longer true",
    Reason.ALLOWLIST: "remove that [[allow]] from xtrace.toml, if it is no longer true",
    Reason.FAILED: "make the command succeed",
    Reason.INPUT_OVERWRITTEN: "run it again: the next run hashes {path} first",
    Reason.APPEND: "if nothing else appends to {path}, give it to --output, or add to xtrace.toml:\n"
    "\toutputs = [{quoted_path}]",
    Reason.INPUT_UNREADABLE: "make {path} readable",
    Reason.OUTPUT_CHANGED: "let nothing else touch the outputs until xtrace has ended",
    Reason.OUTPUT_NOT_CAPTURED: "have the command write to a file by its name, or to a pipe",
}
_CONFIRM = "if that cannot affect the result, `xtrace confirm -- CMD` proves it, and it then causes no more misses"
_CONFIRM_PATH = (
    "if the outputs hold the checkout's path, `xtrace audit -- CMD` shows how to keep it out\n"
    "if they do not, `xtrace confirm -- CMD` proves it, and the path then causes no more misses"
)
ONE_PATH = "keep the path out of the outputs (`xtrace audit` shows how), or build at one path with --fixed-root"
# No confirmation frees a step of its times or its path.
_INSTEAD_FOR_A_STEP = {_STEPS: _INHERENT, _CONFIRM: "", _CONFIRM_PATH: ONE_PATH}
_FOR_DIFFERENCES = {
    r"the variable (?P<name>\S+) .*": (
        "if {name} cannot affect the result, give it to --pass-env, or add to xtrace.toml:\n"
        "\tpass-env = [{quoted_name}]"
    ),
    r"(?P<path>(\$\{\w+\}|/)\S*/\.[^/\s]*cache[^/\s]*)(/\S*)? (changed|now exists|no longer exists|gained|lost).*": (
        "if {path} only spares a tool work, add to xtrace.toml:\n\ttool-caches = [{quoted_path}]"
    ),
    r"no file differs .*": "compare `env` in the two places, and give a variable that cannot matter to --pass-env",
    r".* changed size or mtime": _CONFIRM,
    r".* where its checkout is.*|the checkout is elsewhere.*": _CONFIRM_PATH,
    r"stdin is another .*|stdout (or|and) stderr .*": "give the command the same kinds of streams each time",
}


def advise(obstacles: Iterable[str], differences: Iterable[str]) -> list[str]:
    """Pieces of advice, of one or more lines each. Each obstacle is given as its reason, a colon and a detail."""
    return list(dict.fromkeys([*map(_for_obstacle, obstacles), *_for_differences(differences)]))


def advise_on_step(obstacles: Iterable[str], differences: Iterable[str]) -> list[str]:
    """The advice of `advise`, for a command that is already a step."""
    advice = (each.removesuffix(f", or {_STEPS}") for each in advise(obstacles, differences))
    return list(filter(None, (_INSTEAD_FOR_A_STEP.get(each, each) for each in advice)))


def advise_on_build(obstacles: Iterable[str], differences: Iterable[str]) -> list[str]:
    """Advise on the command around a build's steps. If one obstacle has no cure, curing the others gains nothing."""
    advice = [each.removesuffix(f", or {_STEPS}") for each in advise(obstacles, differences)]
    return [] if _STEPS in advice else advice


def _for_obstacle(obstacle: str) -> str:
    reason, _, detail = obstacle.partition(": ")
    path = found[1] if (found := _PATH.search(detail)) else ""
    advice = _IGNORE if reason == Reason.SOCKET and path else _FOR_OBSTACLES.get(reason, _STEPS)
    return _filled(advice if path or "{path}" not in advice else _STEPS, path=path, program=detail.partition(" ")[0])


def _for_differences(differences: Iterable[str]) -> Iterator[str]:
    for difference in differences:
        for pattern, advice in _FOR_DIFFERENCES.items():
            if found := re.fullmatch(pattern, difference):
                yield _filled(advice, **found.groupdict())
                break


def _filled(advice: str, **words: str) -> str:
    quoted = {f"quoted_{name}": json.dumps(word) for name, word in words.items()}
    return advice.format(**words, **quoted).replace("\n\t", "\n  ")
