"""Every reason for not storing a run. A test checks the list in docs/rules.md against this one."""

from enum import StrEnum
from typing import Self


class Reason(StrEnum):
    """Why a run is not stored. Of a run's obstacles, the one whose reason stands first here is reported."""

    description: str

    def __new__(cls, value: str, description: str) -> Self:
        member = str.__new__(cls, value)
        member._value_, member.description = value, description
        return member

    # Found by the recorder.
    INCOMPLETE = "incomplete", "The tracer could not follow all that the command did."
    WINE = "wine", "Wine had no server running, or a Windows program changed the registry or reached another process."
    INTERRUPTED = "interrupted", "A signal came from outside, or the command's output could not be delivered."
    SURVIVORS = "survivors", "A process was still running when the command ended."
    STDIN = "stdin", "The command used its standard input."
    DESCRIPTOR = (
        "descriptor",
        "The command used an inherited descriptor other than stdout, stderr and make's jobserver.",
    )
    SOCKET = "socket", "The command used a socket."
    FIFO = "fifo", "The command opened a FIFO that it did not make."
    DEVICE = "device", "The command opened a device."
    KERNEL_FILE = "kernel-file", "The command used a file under /proc or /sys that changes by itself."
    RANDOM = (
        "random",
        "The result holds random bytes that the command drew, or a rule says that a program's result is random.",
    )
    CLOCK = "clock", "The result holds the time of its run, or a rule says that a program depends on the time."
    MACHINE = "machine", "The command ran a program that reports on the machine or the user."
    SIGNAL = "signal", "The command sent a signal to a process that it did not start."
    OUTSIDE = "outside", "The command reached state outside the file system, such as System V IPC."
    IO_ERROR = "io-error", "A call failed for a temporary reason, such as a full disk."
    ATTRIBUTES = "attributes", "The command read extended attributes, or left some, or left a file with another owner."
    SPECIAL_OUTPUT = "special-output", "The command left a FIFO, socket or device behind."
    HARD_LINK = "hard-link", "An output is a hard link to a file that is not an output."
    KEPT_TIMES = (
        "kept-times",
        "An output records another output's mtime, as ninja's log does, and a replay would change that mtime.",
    )
    INPUT_CHANGED = "input-changed", "Something else changed an input while the command ran."
    RULE = "rule", "One of your rules says that this program is never cached."
    ALLOWLIST = "allowlist", "The command made an access that your allowlist permits but never caches."
    # Found while storing.
    FAILED = "failed", "The command ended with a status other than 0."
    INPUT_OVERWRITTEN = "input-overwritten", "The command read a file and changed it, and the old content is unknown."
    APPEND = "append", "The command appended to a file that it neither started afresh nor declared as an output."
    INPUT_UNREADABLE = "input-unreadable", "The command ran a program that can be run but not read."
    OUTPUT_CHANGED = "output-changed", "An output changed or vanished before it could be stored, or cannot be read."
    OUTPUT_NOT_CAPTURED = "output-not-captured", "The run was made without capturing stdout and stderr."
