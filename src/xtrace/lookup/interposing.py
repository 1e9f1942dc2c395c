"""Output is captured through a pipe. A command that would notice keeps its own stdout and stderr, and is not cached."""

import os
import re
from stat import S_ISCHR, S_ISREG

from xtrace.lookup.observe.originals import named_paths
from xtrace.lookup.observe.stamps import DEVICE, INODE, stamp_all
from xtrace.model.action import Descriptor
from xtrace.model.context import Context

_NAMES = {1: "(/dev/stdout|/fd/1)", 2: "(/dev/stderr|/fd/2)"}


def needs_own_streams(context: Context) -> bool:
    """Would the command behave differently if its stdout or stderr were a pipe?"""
    return any(_needs_own_stream(stream, context) for stream in context.descriptors if stream.number in _NAMES)


def _needs_own_stream(stream: Descriptor, context: Context) -> bool:
    if stream.flags & os.O_ACCMODE == os.O_RDONLY:
        return True
    if S_ISCHR(stream.mode):  # Such as /dev/full, of which the command must complain in its own way.
        return not stream.terminal and not stream.is_null
    return S_ISREG(stream.mode) and _opens_again(stream, context)


def _opens_again(stream: Descriptor, context: Context) -> bool:
    """May the command open this stream's file by name?

    A program that is given the file by name may seek in it. A script's `>` shows only if it empties something.
    """
    name, arguments = _NAMES[stream.number], "\0".join(context.action.argv)
    if not stream.size:
        return bool(re.search(rf"\0[^\s\0]*{name}(?![^\0])", arguments))
    named = {(stamp[DEVICE], stamp[INODE]) for stamp in stamp_all(named_paths(context))}
    return (stream.device, stream.inode) in named or bool(re.search(rf"{name}\b", arguments))
