"""Bazel's HTTP cache protocol: GET, HEAD and PUT of `/ac/<sha256>` and `/cas/<sha256>`."""

import io
import re
import ssl
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from typing import IO, Any, TypeVar

from urllib3 import BaseHTTPResponse, PoolManager, ProxyManager
from urllib3.exceptions import HTTPError, ProtocolError

from xtrace.reapi.digest import CasDigest
from xtrace.store.address import Remote
from xtrace.store.remote.transport import (
    ACTION_RESULT_SIZE_LIMIT,
    CHUNK_SIZE,
    DamagedDataError,
    Receiver,
    RemoteError,
    TransientError,
    chunks_of,
)
from xtrace.store.remote.transports.deadline import BUFFERED_SECONDS, CONCURRENCY, Deadline, run_concurrently
from xtrace.store.remote.transports.tls import tls_context

_SKIPPED_BODY_LIMIT = 16 << 10
_ABSENT = (HTTPStatus.NOT_FOUND, HTTPStatus.NO_CONTENT)
_TRANSIENT = (
    *(HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.INTERNAL_SERVER_ERROR),
    *(HTTPStatus.BAD_GATEWAY, HTTPStatus.SERVICE_UNAVAILABLE, HTTPStatus.GATEWAY_TIMEOUT),
)
_MESSAGE_SIZE = 2000
_TITLE = re.compile(r"<title>(.*?)</title>", re.IGNORECASE | re.DOTALL)
_TUNNEL_REFUSAL = re.compile(r"Tunnel connection failed: (\d{3})")
_HINTS: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "check remote-token or remote-headers",
    HTTPStatus.FORBIDDEN: "check remote-token, or set remote-read-only",
    HTTPStatus.METHOD_NOT_ALLOWED: "let the server take PUT, or set remote-read-only",
    HTTPStatus.REQUEST_ENTITY_TOO_LARGE: "raise the server's limit on the size of a request",
    HTTPStatus.PROXY_AUTHENTICATION_REQUIRED: "check the user and password in the proxy's URL",
    HTTPStatus.INSUFFICIENT_STORAGE: "the server is out of space",
}

_Answer = TypeVar("_Answer")


class HttpTransport:
    """The transport for a server that speaks Bazel's HTTP cache protocol."""

    needs_actions = False
    patience = 0.0

    def __init__(self, remote: Remote) -> None:
        self._remote = remote
        options: dict[str, Any] = {"ssl_context": tls_context(remote)} if remote.uses_tls else {}
        # The deadline decides when to give up. This timeout only ends the threads that are no longer waited for.
        options |= {"timeout": remote.timeout + BUFFERED_SECONDS, "maxsize": 2 * CONCURRENCY}
        try:
            if remote.proxy:
                self._pools: PoolManager = ProxyManager(remote.proxy, proxy_headers=remote.proxy_headers, **options)
            else:
                self._pools = PoolManager(**options)
            self._pool = self._pools.connection_from_url(remote.name)
        except HTTPError as error:
            raise RemoteError("has a malformed host name") from error

    def get_action_results(self, keys: Sequence[CasDigest]) -> list[bytes | None]:
        def get(key: CasDigest, deadline: Deadline) -> bytes | None:
            with self._request("GET", "ac", key, deadline) as response:
                return None if response.status in _ABSENT else _read_action_result(response, deadline)

        return self._each(get, keys)

    def put_action_results(self, results: Mapping[CasDigest, bytes]) -> None:
        self._each(lambda key, deadline: self._put("ac", key, io.BytesIO(results[key]), deadline), results)

    def missing(self, digests: Collection[CasDigest]) -> set[CasDigest]:
        def lacks(digest: CasDigest, deadline: Deadline) -> bool:
            with self._request("HEAD", "cas", digest, deadline) as response:
                size = str(digest.size)
                return response.status != HTTPStatus.OK or response.headers.get("content-length", size) != size

        return {digest for digest, lacking in zip(digests, self._each(lacks, digests), strict=True) if lacking}

    def upload(self, sources: Mapping[CasDigest, IO[bytes]]) -> None:
        self._each(lambda digest, deadline: self._put("cas", digest, sources[digest], deadline), sources)

    def download(self, targets: Mapping[CasDigest, IO[bytes]]) -> bool:
        def get(digest: CasDigest, deadline: Deadline) -> bool:
            with self._request("GET", "cas", digest, deadline) as response:
                if response.status in _ABSENT:
                    return False
                receiver = Receiver(digest, targets[digest])
                for chunk in _body(response, deadline):
                    receiver.write(chunk)
                receiver.finish()
                return True

        return all(self._each(get, targets))

    def close(self) -> None:
        self._pool.close()

    def _each(self, request: Callable[[CasDigest, Deadline], _Answer], digests: Iterable[CasDigest]) -> list[_Answer]:
        def attempt(digest: CasDigest, deadline: Deadline) -> _Answer:
            try:
                return request(digest, deadline)
            except (HTTPError, OSError, ValueError) as error:
                raise _connection_error(error, self._remote) from None

        return run_concurrently(attempt, digests, self._remote.timeout, self.patience)

    def _put(self, section: str, digest: CasDigest, source: IO[bytes], deadline: Deadline) -> None:
        with self._request("PUT", section, digest, deadline, source):
            pass

    @contextmanager
    def _request(
        self, method: str, section: str, digest: CasDigest, deadline: Deadline, source: IO[bytes] | None = None
    ) -> Iterator[BaseHTTPResponse]:
        url = f"{self._remote.name}/{section}/{digest.hash}"
        try:
            response = self._send(method, url, deadline, source)
        except ProtocolError:
            # The server may have closed a kept connection just as it was used.
            response = self._send(method, url, deadline, source)
        try:
            _check_status(method, response, self._remote)
            yield response
            # A connection can be kept only once its response has been read to the end.
            response.read(_SKIPPED_BODY_LIMIT)
        finally:
            if not response.closed:
                response.close()
            response.release_conn()

    def _send(self, method: str, url: str, deadline: Deadline, source: IO[bytes] | None) -> BaseHTTPResponse:
        headers, body = self._remote.headers, None
        if source is not None:
            size = source.seek(0, io.SEEK_END)
            headers = headers | {"content-length": str(size), "content-type": "application/octet-stream"}
            body = _sent_chunks(source, deadline)
        # A redirect could carry the credentials to another host, so none is followed.
        return self._pools.urlopen(
            method,
            url,
            body=body,
            headers=headers,
            retries=False,
            redirect=False,
            preload_content=False,
            decode_content=False,
        )


def _sent_chunks(source: IO[bytes], deadline: Deadline) -> Iterator[bytes]:
    for chunk in chunks_of(source):
        yield chunk
        deadline.sent(len(chunk))


def _body(response: BaseHTTPResponse, deadline: Deadline) -> Iterator[bytes]:
    while chunk := response.read1(CHUNK_SIZE):
        deadline.received(len(chunk))
        yield chunk


def _read_action_result(response: BaseHTTPResponse, deadline: Deadline) -> bytes:
    message = bytearray()
    for chunk in _body(response, deadline):
        message += chunk
        if len(message) > ACTION_RESULT_SIZE_LIMIT:
            raise DamagedDataError
    return bytes(message)


def _check_status(method: str, response: BaseHTTPResponse, remote: Remote) -> None:
    status = response.status
    if 200 <= status < 300 or (method != "PUT" and status == HTTPStatus.NOT_FOUND):
        return
    if method == "HEAD" and status in (HTTPStatus.METHOD_NOT_ALLOWED, HTTPStatus.NOT_IMPLEMENTED):
        return
    if method == "PUT" and status == HTTPStatus.PRECONDITION_FAILED:  # It has this key, and keeps its first value.
        return
    hint = "redirects are not followed, so give the final URL" if 300 <= status < 400 else _HINTS.get(status)
    message = f"answered {method} with HTTP status {status}{remote.via_proxy}" + (f" ({hint})" if hint else "")
    if said := remote.quote(_message_of(response)):
        message += f": {said}"
    wait = response.headers.get("retry-after", "")
    raise (
        TransientError(message, float(wait) if wait.isdecimal() else 0)
        if status in _TRANSIENT
        else RemoteError(message)
    )


def _message_of(response: BaseHTTPResponse) -> str:
    """The server's message in an error response. Of an HTML page, only the title."""
    try:
        text = response.read1(_MESSAGE_SIZE).decode(errors="replace")
    except (HTTPError, OSError):
        return ""
    return title[1].removeprefix(f"{response.status} ") if (title := _TITLE.search(text)) else text


def _connection_error(error: BaseException, remote: Remote) -> RemoteError:
    """The error for a failed connection, worded from the system's error: the library's may hold our credentials."""
    unreachable = f"cannot be reached{remote.via_proxy}"
    advice = "; to go direct, add its host to no_proxy" if remote.proxy else ""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return RemoteError(f"has a certificate that is not trusted: {cause.verify_message} (see remote-ca-file)")
        if isinstance(cause, ssl.SSLError):
            kind = TransientError if isinstance(cause, ssl.SSLEOFError) else RemoteError
            return kind(f"failed in TLS: {cause.reason or cause.strerror}")
        if isinstance(cause, OSError) and cause.strerror:
            return TransientError(f"{unreachable}: {cause.strerror}{advice}")
        if refusal := _TUNNEL_REFUSAL.match(str(cause)):
            kind = TransientError if int(refusal[1]) in _TRANSIENT else RemoteError
            return kind(f"{unreachable}, which answered with HTTP status {refusal[1]}{advice}")
        cause = cause.__cause__ or cause.__context__
    return TransientError(f"broke off its answer{remote.via_proxy}, or does not speak HTTP")
