"""A client of a Remote Execution service: uploading an action, running it, and fetching its outputs."""

import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import cached_property
from io import BytesIO
from queue import Empty, SimpleQueue
from typing import IO

import grpc
from buildgrid.common.protos.build.bazel.remote.execution.v2 import remote_execution_pb2 as reapi
from buildgrid.common.protos.build.bazel.remote.execution.v2.remote_execution_pb2_grpc import (
    CapabilitiesStub,
    ExecutionStub,
)
from buildgrid.common.protos.google.longrunning import operations_pb2
from buildgrid.common.protos.google.longrunning.operations_pb2_grpc import OperationsStub
from google.protobuf.message import DecodeError

from xtrace.model.digest import Opener
from xtrace.prime.outcomes import Wasted
from xtrace.reapi.digest import CasDigest
from xtrace.reapi.input_root import InputRoot, in_memory
from xtrace.reapi.merkle import File, Folder, Node, Symlink
from xtrace.store.address import Remote
from xtrace.store.remote.transport import Backoff, DamagedDataError, RemoteError, TransientError
from xtrace.store.remote.transports.deadline import Deadline
from xtrace.store.remote.transports.grpc import ReapiTransport, from_message, to_message

_POLL_S = 0.02
_FILES_AT_ONCE = 128
_TREE_SIZE_LIMIT = 64 << 20
_NODE_LIMIT = 1_000_000
# How long a transient failure is retried: for files, and for an action. Meanwhile the build goes on.
_TRANSFER_PATIENCE_S, _ACTION_PATIENCE_S = 1.0, 5.0
# A stream that has lasted this long was healthy, however often a proxy cuts such streams.
_HEALTHY_STREAM_S = 1.0
_NOT_FOUND = grpc.StatusCode.NOT_FOUND.value[0]
# These are about one action. Any other status is about the service.
_ACTION_FAILURES = (grpc.StatusCode.DEADLINE_EXCEEDED.value[0], grpc.StatusCode.FAILED_PRECONDITION.value[0])


class _StreamEnded(Exception):
    """The server ended a stream before the operation was done, and expects to be asked again."""


class Executor:
    """A connection to a Remote Execution service, safe to share between threads. Raises RemoteError."""

    def __init__(self, remote: Remote, platform: Mapping[str, str], priority: int) -> None:
        """As in the API, a greater `priority` runs later."""
        self._transport, self._wanted_priority = ReapiTransport(remote), priority
        properties = [reapi.Platform.Property(name=name, value=value) for name, value in sorted(platform.items())]
        self._platform = reapi.Platform(properties=properties) if properties else None
        self._channel, self._timeout_s = self._transport.channel, remote.timeout
        self._transport.patience = _TRANSFER_PATIENCE_S
        self._uploading = threading.Lock()

    def execute(
        self, command: bytes, root: InputRoot, limit_s: float, watch: Callable[[bool], None]
    ) -> dict[str, Node]:
        """The outputs, by relative path. `watch` is often told whether a worker has begun, and may raise to cancel."""
        if self._platform:  # Servers before version 2.2 of the API look for it in the command.
            (whole := reapi.Command.FromString(command)).platform.CopyFrom(self._platform)
            command = whole.SerializeToString()
        action = reapi.Action(
            command_digest=to_message(CasDigest.of(command)),
            input_root_digest=to_message(root.digest),
            do_not_cache=True,
            platform=self._platform,
        )
        action.timeout.FromSeconds(round(limit_s))
        message = action.SerializeToString()
        self._upload(root.blobs | in_memory([command, message]))
        try:
            return dict(self._outputs(self._await(CasDigest.of(message), limit_s, watch)))
        except DecodeError:
            raise DamagedDataError from None

    def download(self, digest: CasDigest, path: str) -> None:
        """Download content to a new file, and verify it."""
        with open(path, "xb") as file:
            self._download(digest, file)

    def close(self) -> None:
        self._transport.close()

    @property
    def allows_absolute_links(self) -> bool:
        """Whether an input root may hold a symbolic link to an absolute path."""
        strategy = self._capabilities.cache_capabilities.symlink_absolute_path_strategy
        return strategy == reapi.SymlinkAbsolutePathStrategy.ALLOWED

    @cached_property
    def _capabilities(self) -> reapi.ServerCapabilities:
        """What the service says that it supports. Empty if it does not tell."""

        def ask(request: reapi.GetCapabilitiesRequest, _: Deadline) -> reapi.ServerCapabilities:
            return CapabilitiesStub(self._channel.raw).GetCapabilities(request, metadata=self._channel.metadata)

        request = reapi.GetCapabilitiesRequest(instance_name=self._channel.instance)
        try:
            return self._channel.each(ask, [request], _TRANSFER_PATIENCE_S)[0]
        except RemoteError:
            return reapi.ServerCapabilities()

    @property
    def _priority(self) -> int:
        """The nearest that the service accepts. One that names no range gets the wanted one."""
        ranges = self._capabilities.execution_capabilities.execution_priority_capabilities.priorities
        nearest = (min(max(self._wanted_priority, each.min_priority), each.max_priority) for each in ranges)
        return min(nearest, key=lambda priority: abs(priority - self._wanted_priority), default=self._wanted_priority)

    def _download(self, digest: CasDigest, file: IO[bytes]) -> None:
        if digest.size and not self._transport.download({digest: file}):
            raise RemoteError("has lost an output")

    def _upload(self, blobs: Mapping[CasDigest, Opener]) -> None:
        if not (missing := self._transport.missing(blobs)):
            return
        with self._uploading:  # Or the first actions would all send the compiler.
            lacking = list(self._transport.missing(missing))
            for start in range(0, len(lacking), _FILES_AT_ONCE):
                with ExitStack() as files:
                    some = lacking[start : start + _FILES_AT_ONCE]
                    self._transport.upload({digest: files.enter_context(blobs[digest]()) for digest in some})

    def _await(self, action: CasDigest, limit_s: float, watch: Callable[[bool], None]) -> reapi.ActionResult:
        """Execute an action and wait for its result.

        A stream that ends early is resumed. An operation that is lost, or fails for a moment, is started again.
        """
        deadline, operation = time.monotonic() + limit_s, operations_pb2.Operation()
        backoff = Backoff(_ACTION_PATIENCE_S)
        try:
            while True:
                opened = time.monotonic()
                try:
                    return self._follow(action, operation, max(0, deadline - opened), watch)
                except _StreamEnded:
                    pause = _POLL_S
                except TransientError as error:
                    if operation.done:
                        operation.Clear()
                    elif operation.name and time.monotonic() - opened >= _HEALTHY_STREAM_S:
                        backoff = Backoff(_ACTION_PATIENCE_S)
                    pause = backoff.next_pause(error)
                resume = time.monotonic() + pause
                while time.monotonic() < resume:
                    time.sleep(_POLL_S)
                    watch(False)
        finally:
            if operation.name and not operation.done:
                self._cancel(operation.name)

    def _follow(
        self, action: CasDigest, operation: operations_pb2.Operation, limit_s: float, watch: Callable[[bool], None]
    ) -> reapi.ActionResult:
        """Open one stream, and keep `operation` up to date. One without a name has yet to be started."""
        service, metadata = ExecutionStub(self._channel.raw), self._channel.metadata
        if is_resumed := bool(operation.name):
            wait = reapi.WaitExecutionRequest(name=operation.name)
            call = service.WaitExecution(wait, metadata=metadata, timeout=limit_s)
        else:
            request = reapi.ExecuteRequest(instance_name=self._channel.instance, action_digest=to_message(action))
            request.skip_cache_lookup, request.execution_policy.priority = True, self._priority
            call = service.Execute(request, metadata=metadata, timeout=limit_s)
        try:
            for update in _polled(call):
                if update:
                    operation.CopyFrom(update)
                if operation.done:
                    return self._result_of(operation)
                stage = reapi.ExecuteOperationMetadata.FromString(operation.metadata.value).stage
                watch(stage == reapi.ExecutionStage.EXECUTING)
        except grpc.RpcError as error:
            code, message = error.code().value[0], error.details() or ""
            if is_resumed and code == _NOT_FOUND:
                operation.Clear()
                raise TransientError(str(self._channel.error(code, message))) from None
            raise self._error(code, message) from None
        finally:
            call.cancel()
        raise _StreamEnded if operation.name else TransientError("ended an action without a result")

    def _result_of(self, operation: operations_pb2.Operation) -> reapi.ActionResult:
        response = reapi.ExecuteResponse.FromString(operation.response.value)
        status = operation.error if operation.error.code else response.status
        if status.code:  # With a bad status, the exit code is 0.
            raise self._error(status.code, status.message or response.message)
        return response.result

    def _error(self, code: int, message: str) -> Wasted | RemoteError:
        error = self._channel.error(code, message)
        return Wasted(f"the executor {error}") if code in _ACTION_FAILURES else error

    def _cancel(self, name: str) -> None:
        with suppress(grpc.RpcError):
            request = operations_pb2.CancelOperationRequest(name=name)
            OperationsStub(self._channel.raw).CancelOperation(
                request, metadata=self._channel.metadata, timeout=self._timeout_s
            )

    def _outputs(self, result: reapi.ActionResult) -> Iterator[tuple[str, Node]]:
        yield from ((file.path, File(from_message(file.digest), file.is_executable)) for file in result.output_files)
        yield from ((link.path, Symlink(link.target)) for link in result.output_symlinks)
        for folder in result.output_directories:
            if folder.tree_digest.size_bytes > _TREE_SIZE_LIMIT:
                raise DamagedDataError
            self._download(from_message(folder.tree_digest), tree := BytesIO())
            yield from _flattened(reapi.Tree.FromString(tree.getvalue()), folder.path)


def _polled(call: Iterator[operations_pb2.Operation]) -> Iterator[operations_pb2.Operation | None]:
    """The stream's updates, with a None whenever the server has been silent for a moment. Raises grpc.RpcError."""
    arrivals: SimpleQueue[operations_pb2.Operation | grpc.RpcError | None] = SimpleQueue()

    def listen() -> None:
        try:
            for operation in call:
                arrivals.put(operation)
            arrivals.put(None)
        except grpc.RpcError as error:
            arrivals.put(error)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            arrival = arrivals.get(timeout=_POLL_S)
        except Empty:
            yield None
            continue
        if arrival is None:
            return
        if isinstance(arrival, grpc.RpcError):
            raise arrival
        yield arrival


def _flattened(tree: reapi.Tree, top: str) -> Iterator[tuple[str, Node]]:
    children = {CasDigest.of(child.SerializeToString()): child for child in tree.children}
    folders, count = [(top, tree.root)], 0
    for path, folder in folders:
        names = [member.name for members in (folder.files, folder.symlinks, folder.directories) for member in members]
        count += len(names)
        if count > _NODE_LIMIT or any(name in ("", ".", "..") or "/" in name for name in names):
            raise DamagedDataError
        yield path, Folder()
        yield from ((f"{path}/{f.name}", File(from_message(f.digest), f.is_executable)) for f in folder.files)
        yield from ((f"{path}/{link.name}", Symlink(link.target)) for link in folder.symlinks)
        for member in folder.directories:
            if (digest := from_message(member.digest)).size and digest not in children:
                raise DamagedDataError
            folders.append((f"{path}/{member.name}", children.get(digest, reapi.Directory())))
