"""What some runs depend on beside their pathset. In the weak fingerprint, these would cost all other runs their hits.

No trace shows `isatty` or what `fstat` said, so what a command could learn of its inherited descriptors is among them.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntFlag
from stat import S_IFCHR, S_IFMT, S_ISDIR, S_ISFIFO, S_ISREG
from typing import NamedTuple

from xtrace.model.action import NULL_DEVICE, Descriptor
from xtrace.model.context import Context
from xtrace.record.events.channels import jobserver_numbers

_PARALLEL = re.compile(r"(?:^| )(?:-j(?!1\b)|--jobserver-)")


class Facts(IntFlag):
    """The circumstances, beside its pathset, that a run depends on. They enter its strong fingerprint."""

    NONE = 0
    LOCATION = 1
    DESCRIPTORS = 2
    TERMINAL = 4
    JOINED_OUTPUT = 8
    ANY_STDIN = 32
    """Relaxes DESCRIPTORS: the run did not look at stdin, so only whether it is open or a terminal counts."""
    UNKNOWN = 63
    """The facts of an imported pathset. A lookup tries each choice."""


class Fact(NamedTuple):
    """One circumstance: how it is keyed, and what `explain` says when it differs."""

    flag: Facts
    describe: Callable[[Context], str]
    """Facts on descriptors give "" for what `xtrace.trace` hands a command: /dev/null and two pipes."""
    when_different: str


def describe_facts(facts: Facts, context: Context) -> list[str]:
    if Facts.ANY_STDIN in facts:
        context = replace(context, descriptors=tuple(map(_with_null_for_stdin, context.descriptors)))
    return [fact.describe(context) if fact.flag in facts else "" for fact in FACTS]


def distinct_choices(context: Context) -> list[Facts]:
    """One set of facts for each strong fingerprint that a pathset could have here."""
    choices = map(Facts, reversed(range(Facts.UNKNOWN + 1)))
    return list({tuple(describe_facts(facts, context)): facts for facts in choices}.values())


def has_joined_output(context: Context) -> bool:
    places = [(d.device, d.inode) for d in context.descriptors if d.number in (1, 2)]
    return len(places) == 2 and places[0] == places[1]


def takes_stdin_for_null(context: Context) -> bool:
    """Is stdin keyed as /dev/null, though there may be something to read?"""
    make_flags = context.action.env.get("MAKEFLAGS", "")
    return any(_passes_for_null(d, make_flags) for d in context.descriptors if d.number == 0)


def other_descriptors(descriptors: Sequence[Descriptor], make_flags: str) -> list[str]:
    """The numbers beside the standard streams and the jobserver."""
    jobserver = jobserver_numbers(descriptors, make_flags)
    return list(map(str, sorted({descriptor.number for descriptor in descriptors} - {0, 1, 2} - jobserver)))


def _with_null_for_stdin(descriptor: Descriptor) -> Descriptor:
    if descriptor.number or descriptor.terminal:
        return descriptor
    return descriptor._replace(mode=S_IFCHR, special_device=NULL_DEVICE)


def _location(context: Context) -> str:
    return repr(sorted(context.roots.folders.items())) + " ".join(context.roots.drawn_names)


def _descriptors(context: Context) -> str:
    if not context.descriptors:
        return ""
    make_flags = context.action.env.get("MAKEFLAGS", "")
    stdin = next((descriptor for descriptor in context.descriptors if descriptor.number == 0), None)
    # A path that starts at an inherited folder is recorded by its full name, which holds only for that folder.
    folders = [f"{d.number}={d.device}:{d.inode}" for d in context.descriptors if S_ISDIR(d.mode)]
    empty = [f"{d.number}=null" for d in context.descriptors if d.number > 2 and d.is_null]
    others = other_descriptors(context.descriptors, make_flags)
    copies = _copies_of_streams(context.descriptors) if others and "step" in context.salt else []
    return " ".join([_stdin(stdin, make_flags), *others, *folders, *empty, *copies])


def _copies_of_streams(descriptors: Sequence[Descriptor]) -> list[str]:
    """The descriptors that are copies of stdout or stderr.

    A step's output is captured by file, so what it writes to a copy of stdout is stored as printed.
    """
    streams = {(d.device, d.inode): d.number for d in descriptors if d.number in (1, 2) and not d.is_null}
    return [f"{d.number}>&{n}" for d in descriptors if d.number > 2 and (n := streams.get((d.device, d.inode)))]


def _passes_for_null(stdin: Descriptor, make_flags: str) -> bool:
    """Does this stdin count as /dev/null?

    A parallel make gives its own stdin to one job at random, and an empty pipe to the others.
    """
    return bool((stdin.terminal or S_ISFIFO(stdin.mode)) and _PARALLEL.search(make_flags))


def _stdin(stdin: Descriptor | None, make_flags: str) -> str:
    if not stdin:
        return "closed"
    if _passes_for_null(stdin, make_flags):
        return ""
    if stdin.terminal:
        return "terminal"
    if stdin.is_null:
        return ""
    return f"file:{stdin.size}" if S_ISREG(stdin.mode) else f"type:{S_IFMT(stdin.mode):o}"


def _terminals(context: Context) -> str:
    """The command writes to pipes or terminals of ours, so a file and a pipe look alike to it."""
    kinds = dict.fromkeys((1, 2), "closed") if context.descriptors else {}
    kinds |= {d.number: f"terminal:{d.size}" if d.terminal else "" for d in context.descriptors if d.number in kinds}
    return repr(kinds) if any(kinds.values()) else ""


FACTS = (
    Fact(Facts.LOCATION, _location, "the stored run depends on where its checkout is, and this is another one"),
    Fact(Facts.DESCRIPTORS, _descriptors, "stdin is another kind of file, or other descriptors are open"),
    Fact(Facts.TERMINAL, _terminals, "stdout or stderr differs in being a terminal, in its width, or in being closed"),
    Fact(
        Facts.JOINED_OUTPUT,
        lambda context: "joined" if has_joined_output(context) else "",
        "stdout and stderr go to one place in only one of the two runs",
    ),
    # As with descriptors, only the toolchain is taken to end the same under any limits that let it end at all.
    Fact(Facts.DESCRIPTORS, lambda context: context.host.unusual_limits(), "a resource limit has changed"),
)
