"""A tracer on python-ptrace that shares nothing with ours. It stops at every call.

usage: reference_tracer.py REPORT COMMAND...

The report has a JSON line for each path given to a call: the call's name, the absolute path, and its errno.
"""

import json
import os
import platform
import signal
import sys

from ptrace.binding import ptrace_getregs, ptrace_setoptions, ptrace_syscall, ptrace_traceme
from ptrace.error import PtraceError
from ptrace.syscall import SYSCALL_NAMES
from ptrace.syscall.ptrace_syscall import RETURN_VALUE_REGISTER, SYSCALL_REGISTER

# For each path of a call: the arguments that hold its folder's descriptor and its text.
_SHAPES = {
    "open creat stat lstat access readlink execve chdir statfs truncate": [(None, 0)],
    "mkdir rmdir unlink chmod chown lchown utime utimes getxattr lgetxattr": [(None, 0)],
    "openat openat2 newfstatat statx faccessat faccessat2 readlinkat execveat": [(0, 1)],
    "mkdirat mknodat unlinkat fchmodat fchownat utimensat": [(0, 1)],
    "rename link": [(None, 0), (None, 1)],
    "renameat renameat2 linkat": [(0, 1), (2, 3)],
    "symlink": [(None, 1)],
    "symlinkat": [(1, 2)],
}
PATHS = {name: shape for names, shape in _SHAPES.items() for name in names.split()}
ARGUMENTS = {"x86_64": ("rdi", "rsi", "rdx", "r10"), "aarch64": ("r0", "r1", "r2", "r3")}[platform.machine()]
MARK_CALLS_AND_FOLLOW_ALL = 0x1F
CALL_STOP = signal.SIGTRAP | 0x80
WAIT_FOR_THREADS = 0x40000000
AT_FDCWD = -100


class Tracee:
    def __init__(self, pid):
        self.pid = pid
        self.call = None

    def stop_at_call(self, report):
        registers = ptrace_getregs(self.pid)
        if self.call is None:
            name = SYSCALL_NAMES.get(getattr(registers, SYSCALL_REGISTER))
            self.call = name, [self.path(registers, *where) for where in PATHS.get(name, ())]
            return
        (name, paths), self.call = self.call, None
        error = -getattr(registers, RETURN_VALUE_REGISTER) % 2**64
        for path in filter(None, paths):
            print(json.dumps([name, path, error if error < 4096 else 0]), file=report)

    def path(self, registers, folder_at, text_at):
        if not (address := getattr(registers, ARGUMENTS[text_at])):
            return ""
        with open(f"/proc/{self.pid}/mem", "rb", buffering=0) as memory:
            text = os.fsdecode(os.pread(memory.fileno(), 4096, address).partition(b"\0")[0])
        if not text or text.startswith("/"):
            return text
        folder = AT_FDCWD if folder_at is None else (getattr(registers, ARGUMENTS[folder_at]) + 2**31) % 2**32 - 2**31
        return os.readlink(f"/proc/{self.pid}/{'cwd' if folder == AT_FDCWD else f'fd/{folder}'}") + f"/{text}"


def follow(first, report):
    os.waitpid(first, 0)
    ptrace_setoptions(first, MARK_CALLS_AND_FOLLOW_ALL)
    ptrace_syscall(first, 0)
    tracees = {first: Tracee(first)}
    while True:
        pid, status = os.waitpid(-1, WAIT_FOR_THREADS)
        if os.WIFSTOPPED(status):
            try:
                resume(tracees.get(pid) or tracees.setdefault(pid, Tracee(pid)), os.WSTOPSIG(status), report)
            except (PtraceError, ProcessLookupError):
                continue  # Another thread has ended the process.
        elif pid == first:
            return os.waitstatus_to_exitcode(status)


def resume(tracee, stop, report):
    if stop == CALL_STOP:
        tracee.stop_at_call(report)
    ptrace_syscall(tracee.pid, 0 if stop in (CALL_STOP, signal.SIGTRAP, signal.SIGSTOP) else stop)


if __name__ == "__main__":
    if not (child := os.fork()):
        ptrace_traceme()
        os.execvp(sys.argv[2], sys.argv[2:])
    with open(sys.argv[1], "w") as file:
        sys.exit(follow(child, file))
