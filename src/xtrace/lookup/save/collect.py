"""Gathering what a run left behind into a result."""

import io
import os
from collections.abc import Iterable, Iterator
from functools import partial
from stat import S_IFMT, S_IMODE, S_ISREG
from typing import BinaryIO

from blake3 import blake3

from xtrace.lookup.key.facts import Facts, has_joined_output
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.content import CHUNK_SIZE, read_chunks
from xtrace.lookup.observe.stamps import stamp_of_status
from xtrace.lookup.result import Result, StoredOutput
from xtrace.lookup.save.leaks import LeakFinder
from xtrace.model.digest import Blob, Digest, Opener, digest_bytes
from xtrace.model.pathset import FILE_TYPES, Output, OutputKind
from xtrace.model.reasons import Reason
from xtrace.record.run import Effect, Run
from xtrace.trace.spool import printed_to, read_frames, write_frames

_HOLES_KEPT_FROM_SIZE = 512 << 10
_RELABELLED_SIZE_LIMIT = 8 << 20


class Collector:
    """Reads a run's outputs and printed text into a `Result`, and searches them for a root's path."""

    def __init__(self, run: Run, finder: LeakFinder) -> None:
        self.blob_openers: dict[Blob, Opener] = {}
        self.streams_used = 0
        self.is_mixed = False
        """The spool holds stdout and stderr as one stream."""
        self._run, self._finder = run, finder
        self._names: dict[tuple[int, int], list[str]] = {}
        old = {output.path: state for output in run.pathset.outputs if (state := run.before.get(output.path))}
        self._old_names = {(state.device, state.inode, state.mtime_ns): path for path, state in old.items()}

    def collect(self) -> Result:
        """The run's result.

        Raises NotStorable if an output cannot be replayed as the run left it. The facts are left to the caller.
        """
        outputs = sorted(self._run.pathset.outputs)
        self._finder.search(os.fsencode("\0".join(output.path for output in outputs)))
        try:
            statuses = {o.path: self._status(o) for o in outputs if o.kind != OutputKind.DELETED}
            turns = {time: turn for turn, time in enumerate(sorted({s.st_mtime_ns for s in statuses.values()}))}
            stored = tuple(
                self._describe(output, status)._replace(turn=turns[status.st_mtime_ns])
                if (status := statuses.get(output.path))
                else StoredOutput(output.path, output.kind)
                for output in outputs
            )
        except OSError as error:
            raise NotStorable(Reason.OUTPUT_CHANGED, f"an output cannot be read back: {error}") from None
        self._check_hard_links(statuses)
        duration_ns = max(0, self._run.ended_ns - self._run.started_ns)
        return Result(
            stored, tuple(self._run.temporaries), *self._spool(), Facts.NONE, duration_ns, self._run.used_null
        )

    def _where(self, rooted: str) -> str:
        return self._run.context.place_of(self._run.context.roots.absolute(rooted))

    def _status(self, output: Output) -> os.stat_result:
        status = os.lstat(self._where(output.path))
        touched_since = status.st_ctime_ns > self._run.ended_ns and output.kind != OutputKind.DIRECTORY
        if S_IFMT(status.st_mode) != FILE_TYPES[output.kind] or touched_since:
            raise NotStorable(Reason.OUTPUT_CHANGED, f"{output.path} changed after the command ended")
        return status

    def _describe(self, output: Output, status: os.stat_result) -> StoredOutput:
        effect = self._run.effects.get(output.path, Effect())
        stored = self._with_times(StoredOutput(output.path, output.kind, S_IMODE(status.st_mode)), status, effect)
        if output.kind == OutputKind.SYMLINK:
            link = os.readlink(self._where(output.path))
            self._finder.search(os.fsencode(link))
            return stored._replace(link=link)
        if output.kind == OutputKind.DIRECTORY:
            return stored
        if not effect.in_place and self._kept_mode_of_empty_file(output.path, status):
            raise NotStorable(Reason.ATTRIBUTES, f"{output.path} was an empty file, and has kept its mode")
        names = self._names.setdefault((status.st_dev, status.st_ino), [])
        names.append(output.path)
        if len(names) > 1:
            return stored._replace(link=names[0])
        path = self._where(output.path)
        blob = self._add(self._finder.watch(read_chunks(path, stamp_of_status(status))), partial(_open, path))
        is_sparse = status.st_size - status.st_blocks * 512 >= _HOLES_KEPT_FROM_SIZE
        return self._with_mode(stored._replace(blob=blob, sparse=is_sparse), effect)

    def _kept_mode_of_empty_file(self, path: str, status: os.stat_result) -> bool:
        """Did the output keep an unusual mode from an empty file in its place?

        as and ld remove their old output, which is thus no input, unless it is empty as one from mktemp is.
        """
        before = self._run.before.get(path)
        if not before or before.size or before.inode != status.st_ino or not S_ISREG(before.mode):
            return False
        return S_IMODE(before.mode) != 0o666 & ~self._run.context.umask

    def _with_times(self, stored: StoredOutput, status: os.stat_result, effect: Effect) -> StoredOutput:
        if self._run.started_ns < status.st_mtime_ns <= self._run.ended_ns:
            return stored
        if effect.times_set:
            return stored._replace(times=(status.st_atime_ns, status.st_mtime_ns))
        return stored._replace(times_from=self._old_names.get((status.st_dev, status.st_ino, status.st_mtime_ns), ""))

    def _with_mode(self, stored: StoredOutput, effect: Effect) -> StoredOutput:
        if not effect.in_place:
            return stored
        created_mode = 0o666 & ~self._run.context.umask if effect.created_mode is None else effect.created_mode
        inherited = not effect.mode_set and stored.path in self._run.before
        return stored._replace(
            mode=created_mode if inherited else stored.mode,
            created_mode=created_mode,
            keeps_mode=not effect.mode_set,
            mode_seen=effect.mode_seen,
        )

    def _check_hard_links(self, statuses: dict[str, os.stat_result]) -> None:
        for path, status in statuses.items():
            if S_ISREG(status.st_mode) and status.st_nlink != len(self._names[status.st_dev, status.st_ino]):
                raise NotStorable(Reason.HARD_LINK, f"{path} is a hard link to a file that is no output")

    def _spool(self) -> tuple[Blob | None, Digest]:
        if not (spool := self._run.output):
            raise NotStorable(
                Reason.OUTPUT_NOT_CAPTURED, "its stdout and stderr could not be captured without changing what it does"
            )
        if not spool.seek(0, os.SEEK_END):
            return None, ""
        if has_joined_output(self._run.context):
            spool = self._separated(spool)
        printed = [_blob_of(self._finder.watch(printed_to(descriptor, spool))) for descriptor in (1, 2)]
        self.streams_used = sum(blob.size > 0 for blob in printed)
        return self._add(_chunks(spool), partial(_reopen, spool)), digest_bytes(repr(printed).encode())

    def _separated(self, joined: BinaryIO) -> BinaryIO:
        """The spool of a run whose stdout and stderr were joined, relabelled if only stderr was used.

        Joined output is all under descriptor 1.
        """
        if self._run.sole_stream == 2 and joined.tell() <= _RELABELLED_SIZE_LIMIT:
            spool = io.BytesIO()
            for _, data in read_frames(joined):
                write_frames(spool, 2, data)
            return spool
        self.is_mixed = self._run.sole_stream != 1
        return joined

    def _add(self, chunks: Iterable[bytes], opener: Opener) -> Blob:
        blob = _blob_of(chunks)
        self.blob_openers[blob] = opener
        return blob


def _blob_of(chunks: Iterable[bytes]) -> Blob:
    hasher, size = blake3(), 0
    for chunk in chunks:
        hasher.update(chunk)
        size += len(chunk)
    return Blob(hasher.hexdigest(), size)


def _open(path: str) -> BinaryIO:
    return open(path, "rb")


def _chunks(stream: BinaryIO) -> Iterator[bytes]:
    stream.seek(0)
    return iter(partial(stream.read, CHUNK_SIZE), b"")


def _reopen(spool: BinaryIO) -> BinaryIO:
    """A stream that the store may close without closing the run's."""
    if isinstance(spool, io.BytesIO):
        return io.BytesIO(spool.getvalue())
    os.lseek(spool.fileno(), 0, os.SEEK_SET)
    return open(spool.fileno(), "rb", closefd=False)
