"""The error that xtrace raises on purpose."""


class XtraceError(Exception):
    """A failure whose message names the cause. The command line prints it as one line and exits with 125."""
