"""A run as a Remote Execution action, with its inputs and its result, in a folder laid out as Bazel's disk cache."""

import os
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import BinaryIO

from xtrace.export.request import ExportRequest, file_entries, file_outputs
from xtrace.model.digest import Opener
from xtrace.model.errors import XtraceError
from xtrace.model.paths import is_within
from xtrace.model.pathset import Kind, OutputKind
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.input_root import build_input_root, describe, in_memory
from xtrace.reapi.merkle import File, Node, Symlink, build_tree
from xtrace.reapi.messages import ResultMessage, action_message, command_message, declared_outputs, tree_message
from xtrace.record.run import Run
from xtrace.store.address import Remote
from xtrace.store.remote.transport import RemoteError
from xtrace.store.remote.transports.directory import DirectoryTransport
from xtrace.trace.spool import read_frames

# An action holds its variables in clear, so only those that are never secret go along unasked.
DEFAULT_VARIABLES = ("PATH", "LANG", "LANGUAGE", "LC_*", "TZ", "SOURCE_DATE_EPOCH")
_PATIENCE_S = 600

Blobs = dict[CasDigest, Opener]


class DiskSource:
    """The disk, for as long as it is as the run left it."""

    def __init__(self, ended_ns: int, is_ignored: Callable[[str], bool]) -> None:
        self._ended_ns, self._is_ignored = ended_ns, is_ignored

    def mode(self, path: str) -> int:
        return os.lstat(path).st_mode

    def link_text(self, path: str) -> str:
        self.check_unchanged(path)
        return os.readlink(path)

    def members(self, folder: str) -> list[str]:
        try:
            return [name for name in os.listdir(folder) if not self._is_ignored(os.path.join(folder, name))]
        except OSError as error:
            raise XtraceError(f"cannot list {folder!r}: {error.strerror}") from None

    def digest(self, path: str) -> CasDigest:
        with open(path, "rb") as file:
            digest = CasDigest.of_file(file)
        self.check_unchanged(path)
        return digest

    def open(self, path: str) -> BinaryIO:
        self.check_unchanged(path)
        return open(path, "rb")

    def check_unchanged(self, path: str) -> None:
        if os.lstat(path).st_ctime_ns > self._ended_ns:
            raise XtraceError(f"{path!r} has changed since the run; run the command again")


def write_reapi(request: ExportRequest, file: BinaryIO) -> None:
    """Add the run to the destination folder, and write the action's digest to `file`."""
    run, context = request.run, request.run.context
    assert request.destination
    _check_inputs_survived(run)
    is_ignored = context.matcher(context.action.ignore)
    source = DiskSource(request.ended_ns, lambda path: path == request.destination or is_ignored(path))
    root = build_input_root(run.pathset, context.roots, context.cwd, source)
    outputs = declared_outputs(run.pathset, context.roots)
    command = command_message(context.action.argv, _environment(request), context.cwd, outputs)
    action = action_message(CasDigest.of(command), root.digest)
    blobs, key = root.blobs | in_memory([command, action]), CasDigest.of(action)
    results = {}
    try:
        _check_result_holds(run, source)
        results[key] = _result(request, outputs, source, blobs)
    except XtraceError as error:
        request.warn(f"the action is exported without its result: {error}")
    _write_folder(request.destination, blobs, results)
    file.write(f"{key.hash}/{key.size}\n".encode())


def _environment(request: ExportRequest) -> dict[str, str]:
    def matching(pattern: str) -> dict[str, str]:
        return {name: value for name, value in request.environment.items() if fnmatchcase(name, pattern)}

    chosen = {name: value for pattern in DEFAULT_VARIABLES for name, value in matching(pattern).items()}
    for variable in request.variables:
        name, equals, value = variable.partition("=")
        if not name or not (found := {name: value} if equals else matching(name)):
            raise XtraceError(f"--env {name!r} names no variable that is set; give it as NAME=VALUE")
        chosen |= found
    return chosen


def _check_inputs_survived(run: Run) -> None:
    outputs = file_outputs(run)
    for path, kind, _ in file_entries(run):
        if kind in (Kind.READ, Kind.SYMLINK) and path in outputs:
            raise XtraceError(f"the command changed its input {path!r}, so what it read is no longer there to export")


def _check_result_holds(run: Run, source: DiskSource) -> None:
    """Raise XtraceError unless the result is safe to serve to whoever uses the folder as a cache."""
    if run.returncode:
        raise XtraceError("the command failed")
    if run.obstacles:
        raise XtraceError(f"the run cannot be cached ({run.obstacles[0].reason}: {run.obstacles[0].detail})")
    if run.needs_confirming:
        raise XtraceError("the run obtained the time or random bytes, and one run cannot show that they do not matter")
    for path, kind, _ in file_entries(run):
        if kind is Kind.ENUMERATE:
            source.check_unchanged(path)


def _result(request: ExportRequest, outputs: dict[str, OutputKind], source: DiskSource, blobs: Blobs) -> bytes:
    """The encoded ActionResult. The content that it names is added to `blobs`."""
    nodes = _output_nodes(request.run, source)
    blobs |= {node.digest: partial(source.open, path) for path, node in nodes.items() if isinstance(node, File)}
    result = ResultMessage(request.run.context.cwd)
    for path in outputs:
        match nodes[path]:
            case File(digest, executable):
                result.add_file(path, digest, executable)
            case Symlink(target):
                result.add_link(path, target)
            case _:
                below = {
                    inner[len(path) + 1 :]: nodes[inner] for inner in nodes if inner != path and is_within(inner, path)
                }
                blobs |= in_memory([tree := tree_message(build_tree(below))])
                result.add_folder(path, CasDigest.of(tree))
    for descriptor, printed in _printed(request).items():
        blobs |= in_memory([printed])
        result.add_printed(descriptor, CasDigest.of(printed))
    return result.encode()


def _output_nodes(run: Run, source: DiskSource) -> dict[str, Node]:
    nodes = {}
    for path, kind in file_outputs(run).items():
        if kind is not OutputKind.DELETED:
            if (node := describe(path, source)) is None:
                raise XtraceError(f"{path!r} is neither a file, a folder nor a link")
            nodes[path] = node
    return nodes


def _printed(request: ExportRequest) -> dict[int, bytes]:
    if not (spool := request.spool()):
        return {}
    with spool:
        frames = list(read_frames(spool))
    return {wanted: b"".join(data for number, data in frames if number == wanted) for wanted in dict(frames)}


def _write_folder(folder: str, blobs: Blobs, results: dict[CasDigest, bytes]) -> None:
    cache = DirectoryTransport(Remote(Path(os.path.abspath(folder)).as_uri(), timeout=_PATIENCE_S))
    try:
        for digest in cache.missing(blobs):
            with blobs[digest]() as content:
                cache.upload({digest: content})
        cache.put_action_results(results)
    except RemoteError as error:
        raise XtraceError(f"the folder {folder!r} {error}") from None
