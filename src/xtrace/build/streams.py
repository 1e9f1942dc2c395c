"""The kinds of file that a step had for stdin, stdout and stderr, in words that can be kept."""

from collections.abc import Iterable
from stat import S_ISFIFO, S_ISREG, S_ISSOCK

from xtrace.model.action import Descriptor

JOINED = "stdout"
"""For a stderr that is the same file as stdout."""


def shapes_of(descriptors: Iterable[Descriptor]) -> list[str]:
    by_number = {descriptor.number: descriptor for descriptor in descriptors}
    stdin, stdout, stderr = map(by_number.get, range(3))
    is_joined = stdout and stderr and (stdout.device, stdout.inode) == (stderr.device, stderr.inode)
    return [shape_of(stdin), shape_of(stdout), JOINED if is_joined else shape_of(stderr)]


def shape_of(stream: Descriptor | None) -> str:
    if not stream:
        return "closed"
    if stream.terminal:
        return f"terminal {stream.size}"
    if stream.is_null:
        return "null"
    if S_ISFIFO(stream.mode) or S_ISSOCK(stream.mode):
        return "pipe" if S_ISFIFO(stream.mode) else "socket"
    return "file" if S_ISREG(stream.mode) else "device"
