"""A gRPC channel to a remote, with its credentials, and its failures as RemoteError."""

import codecs
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar
from urllib.parse import unquote

import grpc

from xtrace.store.address import Remote
from xtrace.store.remote.transport import RemoteError, TransientError
from xtrace.store.remote.transports.deadline import Deadline, run_concurrently
from xtrace.store.remote.transports.tls import authorities_as_pem, tls_context

_OPTIONS = (
    ("grpc.max_receive_message_length", 16 << 20),
    # Or a new channel would inherit an old one's wait between attempts to connect.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.max_reconnect_backoff_ms", 1000),
)
_HINTS = {"UNAUTHENTICATED": "check remote-token", "PERMISSION_DENIED": "check remote-token, or set remote-read-only"}
# A proxy or a cut connection causes UNKNOWN, INTERNAL or CANCELLED.
_TRANSIENT = frozenset({"UNAVAILABLE", "RESOURCE_EXHAUSTED", "ABORTED", "UNKNOWN", "INTERNAL", "CANCELLED"})
# gRPC has no status for an HTTP proxy's refusal of a large request, and tells of it only in words.
_TOO_LARGE = re.compile(r"status: 413\b")
_STATUS_NAMES = {code.value[0]: code.name for code in grpc.StatusCode}

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer")


class Channel:
    """An open gRPC channel to one remote."""

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        self.instance = unquote(remote.path.lstrip("/"))
        self.metadata = tuple(remote.headers.items())
        """To be passed with every call."""
        has_port = ":" in remote.authority.rpartition("]")[2]
        target = f"dns:///{remote.authority}" + ("" if has_port else f":{remote.port}")
        options = [*_OPTIONS, ("grpc.http_proxy", remote.proxy) if remote.proxy else ("grpc.enable_http_proxy", 0)]
        with _without_logging():
            if remote.uses_tls:
                self.raw = grpc.secure_channel(target, _credentials(remote), options)
            else:
                self.raw = grpc.insecure_channel(target, options)

    def each(
        self, request: Callable[[_Item, Deadline], _Answer], items: Iterable[_Item], patience: float
    ) -> list[_Answer]:
        def attempt(item: _Item, deadline: Deadline) -> _Answer:
            try:
                return request(item, deadline)
            except grpc.RpcError as error:
                raise self.error(error.code().value[0], error.details() or "") from None
            except ValueError:
                raise RemoteError(
                    "cannot be asked: gRPC refuses one of its headers, or the channel is closed"
                ) from None

        return run_concurrently(attempt, items, self._remote.timeout, patience)

    def error(self, code: int, message: str) -> RemoteError:
        """The error for a status other than OK, with the message that came with it."""
        name, remote = _STATUS_NAMES.get(code, str(code)), self._remote
        if _TOO_LARGE.search(message):
            return RemoteError("answered with HTTP status 413 (raise its proxy's limit on the size of a request)")
        what = f"cannot be reached{remote.via_proxy}, with" if name == "UNAVAILABLE" else "answered with"
        text = f"{what} gRPC status {name}"
        text += f" ({_HINTS[name]})" if name in _HINTS else ""
        text += f": {said}" if (said := remote.quote(message)) else ""
        return TransientError(text) if name in _TRANSIENT else RemoteError(text)

    def unless_absent(self, call: Callable[[], _Answer]) -> _Answer | None:
        try:
            return call()
        except grpc.RpcError as error:
            if error.code() == grpc.StatusCode.NOT_FOUND:
                return None
            raise

    def close(self) -> None:
        """Close the channel, which also ends the calls that nobody waits for any more."""
        self.raw.close()


@contextmanager
def _without_logging() -> Iterator[None]:
    """The library logs to stderr unless a variable is set as it starts. Commands must not inherit that."""
    if "GRPC_VERBOSITY" in os.environ:
        yield
        return
    os.putenv("GRPC_VERBOSITY", "NONE")
    try:
        yield
    finally:
        os.unsetenv("GRPC_VERBOSITY")


def _credentials(remote: Remote) -> grpc.ChannelCredentials:
    tls_context(remote)  # It names a file that does not load, which gRPC would not.
    # Left to itself, the library trusts a list of its own and not the system's.
    authorities = authorities_as_pem(remote) or None
    return grpc.ssl_channel_credentials(authorities, _read(remote.client_key), _read(remote.client_cert))


def _read(path: str | None) -> bytes | None:
    if not path:
        return None
    try:
        with open(path, "rb") as file:
            return file.read().removeprefix(codecs.BOM_UTF8)
    except OSError as error:
        raise RemoteError(f"cannot be used, since {path} cannot be loaded: {error.strerror}") from None
