"""The preload backend sees what goes through the C library. This finds programs that go around it."""

import functools
import mmap
import os
import platform
import re
import struct
from collections.abc import Iterable

from xtrace.trace.events import Process

ELF_SEGMENTS = struct.Struct("<32xQ14xHH")
SEGMENT = struct.Struct("<IIQ16xQ")
LOADED, EXECUTABLE, NOTE = 1, 1, 4
GO_NOTE = b"Go\0\0"

# The instruction, and what sets the number of a call on a path shortly before it. On x86-64 both occur by chance in
# large programs, so the small numbers (open, stat, lstat, access, execve, readlink) count only if nothing is between.
CALLS = {
    "x86_64": (
        b"\x0f\x05",
        rb"(?:\xb8|\xc7\xc0)(?:[\x02\x04\x06\x15\x3b\x59]\0\0\0\Z|[\x01\x06\x4c\xb5]\x01\0\0)",
    ),
    "aarch64": (b"\x01\0\0\xd4", rb"(?:\x08\x07|\xe8\x09|\x08\x06|\xa8\x1b|\xc8\x09|\x68\x24|\xa8\x36)\x80[\xd2\x52]"),
}
LOOK_BACK = 40


def programs_with_raw_calls(processes: Iterable[Process]) -> list[str]:
    gaps = []
    for program in dict.fromkeys(process.executable for process in processes if process.executed):
        try:
            status = os.stat(program)
            if _makes_raw_calls(program, status.st_ino, status.st_ctime_ns):
                gaps.append(f"the preload backend cannot see the system calls that {program} makes itself")
        except (OSError, ValueError, struct.error):
            continue  # The command has removed or replaced it.
    return gaps


@functools.lru_cache(maxsize=256)
def _makes_raw_calls(program: str, *_version: int) -> bool:
    with open(program, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as image:
        table, entry_size, count = ELF_SEGMENTS.unpack_from(image)
        for index in range(count):
            kind, flags, start, size = SEGMENT.unpack_from(image, table + index * entry_size)
            if kind == NOTE and GO_NOTE in image[start : start + size]:
                return True
            if kind == LOADED and flags & EXECUTABLE and _holds_call(image, start, start + size):
                return True
    return False


def _holds_call(image: mmap.mmap, start: int, end: int) -> bool:
    instruction, setting_number = CALLS[platform.machine()]
    while (start := image.find(instruction, start + 1, end)) >= 0:
        if re.search(setting_number, image[max(start - LOOK_BACK, 0) : start]):
            return True
    return False
