"""What a command can learn of its inherited descriptors without using them, which no trace shows."""

import re
from collections.abc import Sequence
from stat import S_IFMT, S_ISCHR, S_ISREG

from xtrace.model.action import Descriptor
from xtrace.record.context import Context

_JOBSERVER = re.compile(r"--jobserver-(?:auth|fds)=(\d+),(\d+)")
_NULL_DEVICE = 0x103
_PLAIN_OUTPUT = "stdout no terminal, stderr no terminal"


def describe_output_streams(descriptors: Sequence[Descriptor]) -> str:
    """The command writes to pipes or terminals of ours, so a file and a pipe look alike to it."""
    if not descriptors:
        return _PLAIN_OUTPUT
    by_number = {descriptor.number: descriptor for descriptor in descriptors}
    out, err = by_number.get(1), by_number.get(2)
    if out and err and (out.device, out.inode) == (err.device, err.inode):
        return f"stdout and stderr together, {_destination(out)}"
    return f"stdout {_destination(out)}, stderr {_destination(err)}"


def describe_other_streams(context: Context) -> str:
    """Empty when stdin is /dev/null and nothing else is open but a jobserver."""
    if not context.descriptors:
        return ""
    jobserver = {int(number) for pair in _JOBSERVER.findall(context.action.env.get("MAKEFLAGS", "")) for number in pair}
    stdin = next((descriptor for descriptor in context.descriptors if descriptor.number == 0), None)
    others = sorted({descriptor.number for descriptor in context.descriptors} - {0, 1, 2} - jobserver)
    return " ".join([_source(stdin), *map(str, others)])


def _destination(descriptor: Descriptor | None) -> str:
    if not descriptor:
        return "closed"
    return f"a terminal of {descriptor.size} columns" if descriptor.terminal else "no terminal"


def _source(stdin: Descriptor | None) -> str:
    if not stdin:
        return "closed"
    if stdin.terminal:
        return "terminal"
    if S_ISCHR(stdin.mode) and stdin.special_device == _NULL_DEVICE:
        return ""
    return f"file:{stdin.size}" if S_ISREG(stdin.mode) else f"type:{S_IFMT(stdin.mode):o}"
