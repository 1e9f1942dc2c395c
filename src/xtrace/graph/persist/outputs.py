"""The files that a task leaves: stored when it ends, and put back when it is green and they are not as it left them."""

import os
import posix
from collections.abc import Iterable, Iterator
from functools import partial
from stat import S_IMODE, S_ISDIR, S_ISLNK, S_ISREG
from typing import BinaryIO

from xtrace.graph.node import TaskNode
from xtrace.graph.persist.graph_store import GraphStore
from xtrace.lookup.candidate import Candidate
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.stamps import stamp_of_status
from xtrace.lookup.outcomes import Found
from xtrace.lookup.restore.plan import check_confined
from xtrace.lookup.restore.replay import replay
from xtrace.lookup.result import Result, StoredOutput, decode_result, encode_result
from xtrace.model.context import Context
from xtrace.model.digest import Blob
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import OutputKind


class TaskOutputs:
    """Stores the files that tasks leave, and restores them."""

    def __init__(self, context: Context, memo: DigestMemo, storage: GraphStore) -> None:
        self._context, self._roots = context, context.roots
        self._memo, self._storage = memo, storage
        self.seen: set[str] = set()
        """The real paths at which some task has had an output in this revision."""

    def describe(self, path: str) -> StoredOutput | None:
        """What is at a real path now. None unless it is a readable file, a folder or a link."""
        rooted = self._roots.rooted(path)
        self.seen.add(path)
        try:
            status = posix.lstat(path)
            if S_ISREG(status.st_mode):
                blob = Blob(self._memo.digest(path, stamp_of_status(status)), status.st_size)
                return StoredOutput(rooted, OutputKind.FILE, S_IMODE(status.st_mode), blob)
            if S_ISLNK(status.st_mode):
                return StoredOutput(rooted, OutputKind.SYMLINK, link=posix.readlink(path))
        except OSError:
            return None
        return StoredOutput(rooted, OutputKind.DIRECTORY, S_IMODE(status.st_mode)) if S_ISDIR(status.st_mode) else None

    def keep(self, outputs: list[StoredOutput]) -> str:
        """Store their content, and give the text that a node holds."""
        if not outputs:
            return ""
        self._storage.put_blobs({o.blob: partial(_open, self._roots.absolute(o.path)) for o in outputs if o.blob})
        return encode_result(_result(outputs)).decode()

    def restore(self, node: TaskNode) -> bool:
        """Put a node's outputs back. Returns False if that cannot be done, and the task must then run."""
        try:
            result = decode_result(node.outputs.encode())
            if node.foreign:
                check_confined(result, self._context)
            lost = [output for output in result.outputs if not self._is_in_place(output)]
        except (XtraceError, ValueError):
            return False
        return not lost or self._replay(lost) or (self._storage.fetch_blobs(node) and self._replay(lost))

    def _is_in_place(self, output: StoredOutput) -> bool:
        present = self.describe(self._roots.absolute(output.path))
        return present is not None and (present == output or present.kind == output.kind == OutputKind.DIRECTORY)

    def _replay(self, lost: list[StoredOutput]) -> bool:
        if any(output.kind == OutputKind.DELETED for output in lost):
            return False
        by_path = {output.path: output for output in (*self._missing_folders(lost), *lost)}
        try:
            replay(Found("", Candidate.of(()), _result(by_path.values())), self._context, self._storage.store)
        except (XtraceError, OSError):
            return False
        return True

    def _missing_folders(self, outputs: list[StoredOutput]) -> Iterator[StoredOutput]:
        for output in outputs:
            folder = output.path.rpartition("/")[0]
            while folder and not os.path.lexists(self._roots.absolute(folder)):
                yield StoredOutput(folder, OutputKind.DIRECTORY, 0o777 & ~self._context.umask)
                folder = folder.rpartition("/")[0]


def _result(outputs: Iterable[StoredOutput]) -> Result:
    return Result(tuple(sorted(outputs, key=lambda output: output.path)), (), None, "", Facts.NONE, 0)


def _open(path: str) -> BinaryIO:
    return open(path, "rb")
