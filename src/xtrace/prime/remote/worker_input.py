"""What goes to a remote worker: the files that the action's last run used, toolchain included, and a tracer."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from stat import S_ISDIR
from typing import BinaryIO

from xtrace.lookup.observe.stamps import SIZE, Stamp, is_young, stamp_of_status
from xtrace.lookup.observe.table import SharedTable
from xtrace.model.paths import is_kernel_path
from xtrace.model.pathset import Entry, Kind, Output, OutputKind, Pathset
from xtrace.prime.remote.portability import variables_to_send
from xtrace.prime.run.speculative_run import SpeculativeRun
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.input_root import build_input_root
from xtrace.reapi.merkle import File
from xtrace.reapi.messages import command_message
from xtrace.record.fs.states import read_state
from xtrace.record.run import Run
from xtrace.trace.native import launcher_path

TRACER, LOG, SPOOL = "/.xtrace/xtrace", "/.xtrace/log", "/.xtrace/spool"

_SHARED_FROM_SIZE = 64 << 10


class Sha256Memo:
    """SHA-256 digests by stamp, so that a header is hashed once in a build, and a compiler once for all."""

    def __init__(self, table: SharedTable) -> None:
        self._table, self._lock = table, threading.Lock()
        self._known: dict[Stamp, CasDigest] = {}

    def digest(self, path: str) -> CasDigest:
        if known := self._known.get(stamp_of_status(os.stat(path))):
            return known
        with open(path, "rb") as file:
            if is_young(stamp := stamp_of_status(os.fstat(file.fileno())), time.time_ns()):
                return CasDigest.of_file(file)
            digest = self._shared(file, stamp) if stamp[SIZE] >= _SHARED_FROM_SIZE else CasDigest.of_file(file)
        self._known[stamp] = digest
        return digest

    def _shared(self, file: BinaryIO, stamp: Stamp) -> CasDigest:
        with self._lock:
            if known := self._table.get(("sha256", stamp)):
                return CasDigest(known, stamp[SIZE])
            digest = CasDigest.of_file(file)
            self._table.put(("sha256", stamp), digest.hash)
            return digest


class _ViewSource:
    def __init__(self, locate: Callable[[str], str], memo: Sha256Memo, allows_absolute_links: bool) -> None:
        self._locate, self._memo, self._allows_absolute_links = locate, memo, allows_absolute_links
        self.rewritten_links: dict[str, str] = {}

    def mode(self, path: str) -> int:
        return os.lstat(self._locate(path)).st_mode

    def link_text(self, path: str) -> str:
        text = os.readlink(self._locate(path))
        if text.startswith("/") and not self._allows_absolute_links:
            # The input root is `/` and the path crosses no link, so this leads to the same place.
            text = self.rewritten_links[path] = "../" * (path.count("/") - 1) + (text.lstrip("/") or ".")
        return text

    def members(self, folder: str) -> list[str]:
        return os.listdir(self._locate(folder))

    def digest(self, path: str) -> CasDigest:
        return self._memo.digest(self._locate(path))

    def open(self, path: str) -> BinaryIO:
        return open(self._locate(path), "rb")


class WorkerInput:
    """The input root and the command that are sent for one attempt."""

    def __init__(self, speculation: SpeculativeRun, memo: Sha256Memo, *, allows_absolute_links: bool) -> None:
        """Raises OSError or XtraceError."""
        context, self._speculation = speculation.context, speculation
        outputs = set(map(context.roots.absolute, speculation.action.outputs))
        self.outputs = {path for path in outputs if os.path.dirname(path) not in outputs}
        """The topmost."""
        self.before = {path: read_state(speculation.view.locate(path)) for path in outputs}
        self._kinds = dict(self._inputs())
        folders = outputs.intersection(map(os.path.dirname, outputs))
        pathset = Pathset(
            tuple(Entry(*pair) for pair in self._kinds.items()),
            tuple(Output(path, OutputKind.DIRECTORY if path in folders else OutputKind.FILE) for path in outputs),
        )
        tracer = File(memo.digest(launcher_path()), executable=True)
        source = _ViewSource(speculation.view.locate, memo, allows_absolute_links)
        self.rewritten_links = source.rewritten_links
        """The relative text that each absolute link was given, by its path."""
        self.root = build_input_root(pathset, context.roots, context.cwd, source, {TRACER: tracer})
        self.root.blobs[tracer.digest] = lambda: open(launcher_path(), "rb")  # noqa: SIM115
        argv = [TRACER, "--bare", LOG, "auto", SPOOL, "--", *speculation.command]
        self.command = command_message(
            argv, variables_to_send(context.action), context.cwd, [*self.outputs, LOG, SPOOL]
        )

    def lacked(self, run: Run) -> list[str]:
        """What the run looked for, read or listed, and was not given in full."""

        def was_lacking(path: str, kind: Kind) -> bool:
            if is_kernel_path(path):
                return False
            if kind is Kind.MISS:
                is_here = path not in self.before and os.path.lexists(self._speculation.view.locate(path))
                return is_here or self._speculation.view.hides(path)
            return kind in (Kind.READ, Kind.ENUMERATE) and self._kinds.get(path) is not kind

        entries = ((run.context.roots.absolute(path), kind) for path, kind, _ in run.pathset.entries)
        return [path for path, kind in entries if was_lacking(path, kind)]

    def _inputs(self) -> Iterator[tuple[str, Kind]]:
        """The action's inputs as they are today: some have gone, and some that were missed have come."""
        speculation = self._speculation
        known = [(speculation.context.roots.absolute(path), kind) for path, kind, _ in speculation.action.entries]
        for path, kind in [*known, *((path, Kind.MISS) for path in speculation.extra_paths)]:
            if state := read_state(speculation.view.locate(path)):
                whole = Kind.ENUMERATE if S_ISDIR(state.mode) else Kind.READ
                yield path, whole if kind is Kind.MISS else kind
