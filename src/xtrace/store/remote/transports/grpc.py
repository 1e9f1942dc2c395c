"""The Remote Execution API's ActionCache, ContentAddressableStorage and ByteStream services."""

import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO

import grpc
from buildgrid.common.protos.build.bazel.remote.execution.v2 import remote_execution_pb2 as reapi
from buildgrid.common.protos.build.bazel.remote.execution.v2 import remote_execution_pb2_grpc as reapi_services
from buildgrid.common.protos.google.bytestream import bytestream_pb2 as bytestream
from buildgrid.common.protos.google.bytestream.bytestream_pb2_grpc import ByteStreamStub
from buildgrid.common.protos.google.rpc import code_pb2

from xtrace.reapi.cache_entry import VALUE_PATH
from xtrace.reapi.digest import CasDigest
from xtrace.store.address import Remote
from xtrace.store.remote.transport import DamagedDataError, Receiver, RemoteError, chunks_of
from xtrace.store.remote.transports.deadline import Deadline
from xtrace.store.remote.transports.grpc_channel import Channel

# Far below the 4 MiB that a message may hold, because a message shows no progress until all of it has come.
_MESSAGE_SIZE = 256 << 10
_SIZE_PER_ITEM = 100
_DIGESTS_PER_REQUEST = 2000
# A server may set any limit on a batch. Asking for it first would cost every lookup a round trip.
_BATCH_TOO_LARGE = grpc.StatusCode.INVALID_ARGUMENT


class ReapiTransport:
    """The transport for a gRPC server."""

    needs_actions = True
    patience = 0.0

    def __init__(self, remote: Remote) -> None:
        self.channel = Channel(remote)
        self._instance, self._metadata = self.channel.instance, self.channel.metadata
        self._action_cache = reapi_services.ActionCacheStub(self.channel.raw)
        self._cas = reapi_services.ContentAddressableStorageStub(self.channel.raw)
        self._streams = ByteStreamStub(self.channel.raw)

    def get_action_results(self, keys: Sequence[CasDigest]) -> list[bytes | None]:
        def get(key: CasDigest, _: Deadline) -> bytes | None:
            request = reapi.GetActionResultRequest(
                instance_name=self._instance, action_digest=to_message(key), inline_output_files=[VALUE_PATH]
            )
            result = self.channel.unless_absent(
                lambda: self._action_cache.GetActionResult(request, metadata=self._metadata)
            )
            return None if result is None else result.SerializeToString()

        return self.channel.each(get, keys, self.patience)

    def put_action_results(self, results: Mapping[CasDigest, bytes]) -> None:
        def put(key: CasDigest, deadline: Deadline) -> None:
            request = reapi.UpdateActionResultRequest(instance_name=self._instance, action_digest=to_message(key))
            request.action_result.ParseFromString(results[key])
            deadline.sent(len(results[key]))
            with _ignoring(grpc.StatusCode.ALREADY_EXISTS):  # A server may keep the first value of a key.
                self._action_cache.UpdateActionResult(request, metadata=self._metadata)

        self.channel.each(put, results, self.patience)

    def missing(self, digests: Collection[CasDigest]) -> set[CasDigest]:
        def ask(some: list[CasDigest], _: Deadline) -> set[CasDigest]:
            request = reapi.FindMissingBlobsRequest(instance_name=self._instance, blob_digests=map(to_message, some))
            response = self._cas.FindMissingBlobs(request, metadata=self._metadata)
            return set(map(from_message, response.missing_blob_digests)).intersection(some)

        every = list(digests)
        batches = [every[at : at + _DIGESTS_PER_REQUEST] for at in range(0, len(every), _DIGESTS_PER_REQUEST)]
        return {digest for answer in self.channel.each(ask, batches, self.patience) for digest in answer}

    def upload(self, sources: Mapping[CasDigest, IO[bytes]]) -> None:
        def put(batch: list[CasDigest], deadline: Deadline) -> None:
            with _ignoring(_BATCH_TOO_LARGE):
                if batch[0].size <= _MESSAGE_SIZE:
                    return self._write_batch({digest: sources[digest] for digest in batch}, deadline)
            for digest in batch:
                self._write_stream(digest, sources[digest], deadline)
            return None

        self.channel.each(put, _batches(sources), self.patience)

    def download(self, targets: Mapping[CasDigest, IO[bytes]]) -> bool:
        def get(batch: list[CasDigest], deadline: Deadline) -> bool | None:
            receivers = {digest: Receiver(digest, targets[digest]) for digest in batch}
            with _ignoring(_BATCH_TOO_LARGE):
                if batch[0].size <= _MESSAGE_SIZE:
                    return self._read_batch(receivers)
            streams = (self._read_stream(digest, receiver, deadline) for digest, receiver in receivers.items())
            return self.channel.unless_absent(lambda: all(streams))

        return all(self.channel.each(get, _batches(targets), self.patience))

    def close(self) -> None:
        self.channel.close()

    def _write_batch(self, sources: Mapping[CasDigest, IO[bytes]], deadline: Deadline) -> None:
        request = reapi.BatchUpdateBlobsRequest(instance_name=self._instance)
        for digest, source in sources.items():
            request.requests.add(digest=to_message(digest), data=b"".join(chunks_of(source)))
        deadline.sent(request.ByteSize())
        for response in self._cas.BatchUpdateBlobs(request, metadata=self._metadata).responses:
            if response.status.code != code_pb2.OK:
                raise self.channel.error(response.status.code, response.status.message)

    def _read_batch(self, receivers: Mapping[CasDigest, Receiver]) -> bool:
        request = reapi.BatchReadBlobsRequest(instance_name=self._instance, digests=map(to_message, receivers))
        for response in self._cas.BatchReadBlobs(request, metadata=self._metadata).responses:
            if response.status.code == code_pb2.NOT_FOUND:
                return False
            if response.status.code != code_pb2.OK:
                raise self.channel.error(response.status.code, response.status.message)
            if (digest := from_message(response.digest)) not in receivers:
                raise DamagedDataError
            receivers[digest].write(response.data)
        for receiver in receivers.values():
            receiver.finish()
        return True

    def _write_stream(self, digest: CasDigest, source: IO[bytes], deadline: Deadline) -> None:
        def requests() -> Iterator[bytestream.WriteRequest]:
            name, offset = self._resource(f"uploads/{uuid.uuid4()}/blobs", digest), 0
            for chunk in chunks_of(source, _MESSAGE_SIZE):
                last = offset + len(chunk) == digest.size
                yield bytestream.WriteRequest(resource_name=name, write_offset=offset, data=chunk, finish_write=last)
                offset += len(chunk)
                try:
                    deadline.sent(len(chunk))
                except RemoteError:
                    return  # The library would log an exception, and an unfinished stream fails by itself.

        if self._streams.Write(requests(), metadata=self._metadata).committed_size != digest.size:
            raise RemoteError("did not take all of an upload")

    def _read_stream(self, digest: CasDigest, receiver: Receiver, deadline: Deadline) -> bool:
        request = bytestream.ReadRequest(resource_name=self._resource("blobs", digest))
        responses = self._streams.Read(request, metadata=self._metadata)
        try:
            for response in responses:
                deadline.received(len(response.data))
                receiver.write(response.data)
        finally:
            responses.cancel()
        receiver.finish()
        return True

    def _resource(self, kind: str, digest: CasDigest) -> str:
        return f"{self._instance}/{kind}/{digest.hash}/{digest.size}".lstrip("/")


def to_message(digest: CasDigest) -> reapi.Digest:
    return reapi.Digest(hash=digest.hash, size_bytes=digest.size)


def from_message(digest: reapi.Digest) -> CasDigest:
    return CasDigest(digest.hash, digest.size_bytes)


@contextmanager
def _ignoring(status: grpc.StatusCode) -> Iterator[None]:
    try:
        yield
    except grpc.RpcError as error:
        if error.code() != status:
            raise


def _batches(digests: Iterable[CasDigest]) -> list[list[CasDigest]]:
    """The digests in groups that fit in a message.

    Content that does not is alone in its group. The empty blob is left out, since every server has it.
    """
    batches: list[list[CasDigest]] = []
    room = 0
    for digest in (digest for digest in digests if digest.size):
        if digest.size + _SIZE_PER_ITEM > room:
            batches.append([])
            room = _MESSAGE_SIZE
        batches[-1].append(digest)
        room -= digest.size + _SIZE_PER_ITEM
    return batches
