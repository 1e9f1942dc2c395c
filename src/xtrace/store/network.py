"""The standard variables that say which authorities to trust and which proxy to use."""

import ipaddress
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import urlsplit

CERTIFICATE_VARIABLES = ("SSL_CERT_FILE", "SSL_CERT_DIR")
PROXY_VARIABLES = ("http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY", "no_proxy", "NO_PROXY")

_THIS_MACHINE = ("localhost", "127.0.0.1", "::1")


def proxy_for(host: str, port: int, uses_tls: bool, env: Mapping[str, str]) -> str:
    """The URL of the HTTP proxy for a server, with its port. Empty if the server is to be reached directly."""
    url = _variable("https_proxy" if uses_tls else "http_proxy", env)
    exceptions = _variable("no_proxy", env).lower().replace(",", " ").split()
    if not url or host in _THIS_MACHINE or any(_covers(each, host, port) for each in exceptions):
        return ""
    with suppress(ValueError):
        parts = urlsplit(url if "://" in url else f"http://{url}")
        if parts.scheme == "http" and parts.hostname and "@" not in parts.path + parts.query + parts.fragment:
            return f"http://{parts.netloc}" if parts.port else f"http://{parts.netloc.rstrip(':')}:80"
    return ""


def _variable(name: str, env: Mapping[str, str]) -> str:
    return (env.get(name) or env.get(name.upper(), "")).strip()


def _covers(exception: str, host: str, port: int) -> bool:
    """Does an item of `no_proxy` cover this host?

    It is `*`, a domain, an address or a range of addresses, perhaps with a port.
    """
    name = exception if exception.count(":") > 1 and "]" not in exception else exception.removesuffix(f":{port}")
    with suppress(ValueError):
        return ipaddress.ip_address(host) in ipaddress.ip_network(name.strip("[]"), strict=False)
    return name == "*" or f".{host}".endswith(f".{name.lstrip('*.')}")
