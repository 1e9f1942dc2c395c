"""`xtrace.Remote`: the address of a remote store, and the settings for reaching it."""

import base64
import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from urllib.parse import SplitResult, unquote_to_bytes, urlsplit

from xtrace.model.action import PathLike
from xtrace.model.digest import digest_bytes
from xtrace.model.errors import XtraceError
from xtrace.store.network import proxy_for

DEFAULT_TIMEOUT = 2.0
SCHEMES = ("file", "http", "https", "grpc", "grpcs")

_HEADER_NAME = re.compile(r"[a-z0-9_.-]+")
_HEADER_VALUE = re.compile(r"[ -~]*")
_NO_SPACE = re.compile(r"[!-~]*")
_SECRET_PART_LENGTH = 8
_QUOTED_LENGTH = 300


class Remote:
    """A remote store: a folder's absolute path, or a `file://`, `http(s)://` or `grpc(s)://` URL, and how to use it.

    `token` is sent as a bearer token, and a `user:password@` in the URL as basic authentication. `ca_file` replaces
    the system's certificate authorities. `timeout` is how many seconds the server may make no progress. The variables
    for proxies and certificates are read from `env`, which is this process's environment by default.
    """

    def __init__(
        self,
        url: str,
        *,
        read_only: bool = False,
        token: str = "",
        headers: Mapping[str, str] | Iterable[tuple[str, str]] = (),
        ca_file: PathLike = "",
        client_cert: PathLike = "",
        client_key: PathLike = "",
        timeout: float = DEFAULT_TIMEOUT,
        env: Mapping[str, str] = os.environ,
    ) -> None:
        parts = _split(url)
        if not 0 < timeout < math.inf:
            raise XtraceError("a remote's timeout must be a positive number of seconds")
        if client_key and not client_cert:
            raise XtraceError("a remote's client key needs a client certificate")
        self.scheme, self.authority, self.path = parts.scheme, parts.netloc.rpartition("@")[2], parts.path.rstrip("/")
        self.name = f"{self.scheme}://{self.authority}{self.path}"
        """The URL without its credentials: the only form that is ever shown or stored."""
        self.id = digest_bytes(os.fsencode(self.name))
        self.read_only, self.timeout = read_only, timeout
        self.headers = _checked(_authorization(parts, token) | {k.lower(): v for k, v in dict(headers).items()})
        self.ca_file, self.client_cert = _absolute(ca_file), _absolute(client_cert)
        self.client_key = _absolute(client_key) or self.client_cert
        self.uses_tls = self.scheme in ("https", "grpcs")
        self.port = parts.port or (443 if self.uses_tls else 80)
        self.proxy = proxy_for(parts.hostname, self.port, self.uses_tls, env) if parts.hostname else ""
        self.proxy_headers = {f"proxy-{k}": v for k, v in _authorization(urlsplit(self.proxy), "").items()}
        self.system_ca_file, self.system_ca_folders = env.get("SSL_CERT_FILE", ""), env.get("SSL_CERT_DIR", "")
        self._must_exist = url.startswith("/")

    def check_folder(self) -> None:
        """Raise XtraceError if a plain path names no folder, since a typing error would start an empty cache.

        The folder of a `file://` URL is made instead.
        """
        if self._must_exist and not os.path.isdir(self.path):
            fault = "is not a folder" if os.path.exists(self.path) else "does not exist; create the folder first"
            raise XtraceError(f"the remote {self.path} {fault}")

    @property
    def via_proxy(self) -> str:
        """The words that end a message about a failure through a proxy. Empty if there is none."""
        return f" through the proxy {self.proxy.removeprefix('http://').rpartition('@')[2]}" if self.proxy else ""

    @property
    def needs_settings(self) -> bool:
        """Does reaching it take more than its name?"""
        return self.scheme != "file" and bool(self.headers or self.ca_file or self.client_cert)

    def quote(self, text: str) -> str:
        """The start of a server's message, on one line. A server may repeat our credentials, so those are hidden."""
        secrets = {word for value in (self.headers | self.proxy_headers).values() for word in _secrets_in(value)}
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "***")
        # One that was cut short or escaped still shares a stretch with the original.
        parts = {part for secret in secrets for part in _stretches(secret)}
        words = text.split(maxsplit=_QUOTED_LENGTH)[:_QUOTED_LENGTH]
        return " ".join(word if parts.isdisjoint(_stretches(word)) else "***" for word in words)[:_QUOTED_LENGTH]

    def __repr__(self) -> str:
        return f"Remote({self.name!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remote) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.name)


def _split(url: str) -> SplitResult:
    """Split a remote's URL.

    No message repeats the URL: in a malformed one there is no telling where the password is.
    """
    if not isinstance(url, str):
        raise XtraceError(f"a remote takes a URL, not {type(url).__name__}")
    if url.startswith("/") and url.strip("/") and "\0" not in url:
        return SplitResult("file", "", url, "", "")
    scheme, separator, rest = url.strip().partition("://")
    if not separator or scheme.lower() not in SCHEMES:
        schemes = ", ".join(name + "://" for name in SCHEMES)
        raise XtraceError(f"a remote's URL must begin with one of {schemes}, and a folder's path with / or ./")
    if scheme.lower() == "file":
        path = os.fsdecode(unquote_to_bytes(os.fsencode(rest.removeprefix("localhost"))))
        if not path.startswith("/") or not path.strip("/") or "\0" in path:
            raise XtraceError("a file:// remote needs a folder's absolute path, as in file:///mnt/cache")
        return SplitResult("file", "", path, "", "")
    try:
        parts = urlsplit(url.strip())
        valid = bool(parts.hostname) and parts.port != 0 and bool(_NO_SPACE.fullmatch(rest))
    except ValueError:
        valid = False
    if not valid or parts.query or parts.fragment or "@" in parts.path:
        raise XtraceError(
            f"a remote's URL must look like {scheme.lower()}://[USER:PASSWORD@]HOST[:PORT][/PATH], with no query; "
            "percent-encode other characters"
        )
    return parts


def _authorization(parts: SplitResult, token: str) -> dict[str, str]:
    if user := parts.netloc.rpartition("@")[0]:
        pair = unquote_to_bytes(user if ":" in user else user + ":")
        return {"authorization": "Basic " + base64.b64encode(pair).decode()}
    return {"authorization": f"Bearer {token.strip()}"} if token else {}


def _secrets_in(header_value: str) -> list[str]:
    words = header_value.split()
    if header_value.startswith("Basic "):
        with suppress(ValueError):
            words += base64.b64decode(words[-1]).decode().partition(":")[2].split()
    return words


def _stretches(text: str) -> Iterator[str]:
    return (text[at : at + _SECRET_PART_LENGTH] for at in range(len(text) - _SECRET_PART_LENGTH + 1))


def _checked(headers: dict[str, str]) -> dict[str, str]:
    if not all(_HEADER_NAME.fullmatch(name) and _HEADER_VALUE.fullmatch(value) for name, value in headers.items()):
        raise XtraceError("a remote's token and headers must be printable ASCII on one line, with no space in a name")
    return headers


def _absolute(path: PathLike) -> str:
    return os.path.abspath(path) if path else ""
