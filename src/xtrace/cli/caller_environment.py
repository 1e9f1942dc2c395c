"""The environment that the user gave xtrace, for a subcommand that runs in the user's own process."""

import os

_OURS = ("PYTHONUTF8", "_XTRACE_SOCKET", "_XTRACE_LAUNCHER")
_HIDDEN = "_XTRACE_HIDDEN_"


def caller_environment() -> dict[str, str]:
    """The launcher changes some variables for Python, which in turn adds LC_CTYPE to `os.environ` in the C locale."""
    with open("/proc/self/environ", "rb") as file:
        variables = [variable.partition("=") for variable in os.fsdecode(file.read()).split("\0")]
    return {name.removeprefix(_HIDDEN): value for name, equals, value in variables if equals and name not in _OURS}
