"""A step's output. It went straight to where the build sent it, and the tracer logged each write."""

import io
from collections.abc import Iterable
from itertools import starmap
from stat import S_ISFIFO

from xtrace.build.streams import shape_of
from xtrace.model.action import Descriptor
from xtrace.model.reasons import Reason
from xtrace.record.fs.states import States
from xtrace.record.run import Obstacle, Run
from xtrace.trace.events import Op, Trace
from xtrace.trace.spool import write_frames


def describe_streams(descriptors: Iterable[Descriptor]) -> str | None:
    """The kinds of stdout and stderr, or None if one is a device other than /dev/null.

    They enter the weak fingerprint, since what is written to /dev/null is not kept.
    """
    kinds = [_kind(descriptor) for descriptor in descriptors if descriptor.number in (1, 2)]
    return None if "device" in kinds else " ".join(kinds)


def _kind(stream: Descriptor) -> str:
    shape = shape_of(stream)
    return shape if shape in ("null", "file", "device") else "stream"


class CapturedOutput:
    """What one step wrote to its stdout and stderr, gathered from the log into a spool."""

    def __init__(self, trace: Trace) -> None:
        self.spool = io.BytesIO()
        self._is_whole = True
        streams = [each for each in reversed(trace.descriptors) if each.number in (1, 2) and _kind(each) != "null"]
        self._numbers = {(stream.device, stream.inode): stream.number for stream in streams}
        for event in trace.events:
            if event.op in (Op.FD_READ, Op.FD_WRITE) and (number := self._numbers.get((event.device, event.inode))):
                write_frames(self.spool, number, event.text.encode("latin-1"))
                self._is_whole &= bool(event.text)
            elif (opened := event.target and event.target.before) and not S_ISFIFO(opened.mode):
                self._is_whole &= (opened.device, opened.inode) not in self._numbers  # As through /dev/stdout.

    def obstacles(self, run: Run) -> list[Obstacle]:
        if self._is_whole and not any(starmap(States.of(run.before).has_file, self._numbers)):
            return []
        detail = "the step did more with its stdout or stderr than write to it, or wrote over 32 MiB"
        return [Obstacle(Reason.OUTPUT_NOT_CAPTURED, detail)]
