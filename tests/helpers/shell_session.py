"""Runs the examples of one page as a reader would: in order, in one shell, on a terminal."""

import contextlib
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import termios
from typing import NamedTuple

from helpers.workspace import PROJECT

_END_OF_COMMAND = "\x1e"
_ERASED_LINE = re.compile(f"[^\n{_END_OF_COMMAND}]*\x1b\\[2K\r?")
_MEASUREMENT = re.compile(r"( ?) *\b\d[\d.,]* ?(?:[mµn]?s|min|[kKMG]i?B|B|bytes)\b")


class Command(NamedTuple):
    line: int
    text: str
    shown: str | None = None
    """The output that the page shows, or None if it does not say."""

    @property
    def status(self):
        stated = re.search(r"# exits with (\d+)$", self.text)
        return int(stated[1]) if stated else 0


def commands_of(block):
    """What runs for a block, or None if it is of no kind that can run."""
    if block.mark.startswith("file: "):
        name = shlex.quote(block.mark.removeprefix("file: "))
        return [Command(block.line, f'mkdir -p "$(dirname {name})" && printf %s {shlex.quote(block.text)} >{name}')]
    if block.language == "python":
        script = f"~/example_{block.line}.py"
        return [Command(block.line, f"printf %s {shlex.quote(block.text)} >{script}; {sys.executable} {script}")]
    if block.language in ("sh", "setup"):
        return [Command(block.line, block.text.strip())]
    return list(_console_commands(block)) if block.language == "console" else None


def _console_commands(block):
    before, *parts = re.split(r"^\$ ", block.text, flags=re.MULTILINE)
    assert not before, f"line {block.line}: a console block must begin with `$ `"
    line = block.line + 1
    for part in parts:
        here_document = re.match(r"[^\n]*<< ?'?(\w+)'?[^\n]*\n.*?^\1\n", part, re.MULTILINE | re.DOTALL)
        typed = here_document or re.match(r"(?:.*\\\n)*.*\n", part)
        yield Command(line, typed[0].rstrip("\n"), part[typed.end() :])
        line += part.count("\n")


def matches(shown, printed):
    """`...` stands for any text in a line, or alone for any lines. Durations and sizes may differ."""

    def lines(text):
        return [_MEASUREMENT.sub(r"\1<measurement>", line.rstrip()) for line in text.rstrip().splitlines()]

    pattern = "".join(
        r"(?:.*\n)*" if line.strip() == "..." else ".*".join(map(re.escape, line.split("..."))) + r"\n"
        for line in lines(shown)
    )
    return bool(re.fullmatch(pattern, "".join(line + "\n" for line in lines(printed))))


def failures(commands, workspace, shell=("bash",)):
    """A description of each command whose status or output is not what the page says."""
    # The trap notes a failure in the middle of a block, where `set -e` would end the session.
    script = "trap 'failure=$?' ERR\n" + "".join(
        f"failure=0\n{command.text}\nprintf '{_END_OF_COMMAND}%d{_END_OF_COMMAND}' $(($? ? $? : failure))\n"
        for command in commands
    )
    transcript = _run_on_terminal(script, workspace, shell)
    transcript = transcript.replace(str(workspace.root), "/home/me/project").replace(workspace.env["HOME"], "/home/me")
    *parts, rest = transcript.split(_END_OF_COMMAND)
    found = [
        f"line {command.line}, status {status}:\n$ {command.text}\n{printed}"
        for command, printed, status in zip(commands, parts[::2], parts[1::2], strict=False)
        if int(status) != command.status or not (command.shown is None or matches(command.shown, printed))
    ]
    if len(parts) < 2 * len(commands):
        found.append(f"line {commands[len(parts) // 2].line}: the shell ended\n{rest}")
    return found


def _run_on_terminal(script, workspace, shell):
    path = workspace.write("../session.sh", script + f"printf '{_END_OF_COMMAND * 2}'\n")
    env = workspace.env | {"TERM": "dumb", "NO_COLOR": "1", "EXAMPLES": str(PROJECT / "examples")}
    # The store lies where a reader has it. Naming it keeps the session from sharing a server with another.
    env["XTRACE_DIR"] = f"{env['HOME']}/.cache/xtrace"
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (50, 120))
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    process = subprocess.Popen([*shell, path], cwd=workspace.root, env=env, start_new_session=True, **streams)
    os.close(theirs)
    printed, end = b"", (_END_OF_COMMAND * 3).encode()
    try:
        with contextlib.suppress(OSError):  # Reading fails once the shell has closed the terminal.
            while not printed.endswith(end) and (more := os.read(ours, 65536)):
                printed += more
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        os.close(ours)
    text = printed.decode(errors="replace").removesuffix(_END_OF_COMMAND * 2).replace("\r\n", "\n")
    return _ERASED_LINE.sub("", text)
