"""`xtrace.OutputFile`: a task's output as a value that other tasks can take."""

import posix
from dataclasses import dataclass, field
from os.path import relpath

from xtrace.model.digest import Digest
from xtrace.model.roots import Roots


@dataclass(frozen=True)
class OutputFile:
    """A file that a task declared as an output. Tasks can take and return it, and it works as a path."""

    path: str
    """Rooted, as in `${ROOT}/a.o`."""
    digest: Digest
    _roots: Roots = field(repr=False, compare=False)

    def __fspath__(self) -> str:
        """The path, relative to the working directory if it is under a root, so that it is the same in any checkout."""
        if not self.path.startswith("$"):
            return self.path
        # Not os.getcwd, which would tie the running task to this checkout.
        relative = relpath(self._roots.absolute(self.path), posix.getcwd())
        return f"./{relative}" if relative.startswith(("-", "@")) else relative

    def __str__(self) -> str:
        return self.__fspath__()
