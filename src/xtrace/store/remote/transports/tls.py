"""A remote's certificates, and the authorities that its server's certificate is checked against."""

import os
import re
import ssl
from contextlib import suppress
from pathlib import Path

from xtrace.store.address import Remote
from xtrace.store.remote.transport import RemoteError

_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----")
# OpenSSL looks in a folder only under the names that `openssl rehash` gives.
_HASHED_NAME = "[0-9a-f]" * 8 + ".[0-9]*"


def tls_context(remote: Remote) -> ssl.SSLContext:
    # Not the default context, which reads this process's variables: a resident server acts for many clients.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    what = f"remote-ca-file {remote.ca_file}"
    try:
        if remote.ca_file:
            context.load_verify_locations(remote.ca_file)
        else:
            _load_system_authorities(context, remote)
        if remote.client_cert:
            what = f"remote-client-cert {remote.client_cert} with the key in {remote.client_key}"
            # Without a password, OpenSSL would ask the terminal for that of an encrypted key.
            context.load_cert_chain(remote.client_cert, remote.client_key, password="")
    except OSError as error:
        cause = "it must be unencrypted PEM in ASCII" if isinstance(error, ssl.SSLError) else error.strerror
        raise RemoteError(f"cannot be used, since {what} does not load: {cause}") from None
    return context


def authorities_as_pem(remote: Remote) -> bytes:
    """The certificates that `tls_context` trusts, as one PEM text, for a library that takes no folder."""
    file, folders = (remote.ca_file, []) if remote.ca_file else _system_locations(remote)
    certificates: list[bytes] = []
    for path in [Path(file), *(path for folder in folders for path in Path(folder).glob(_HASHED_NAME))]:
        with suppress(OSError):
            certificates += _CERTIFICATE.findall(path.read_bytes()) if path.is_file() else []
    return b"\n".join(dict.fromkeys(certificates))


def _load_system_authorities(context: ssl.SSLContext, remote: Remote) -> None:
    """Load the system's authorities. As OpenSSL does, this skips what is missing or does not load."""
    file, folders = _system_locations(remote)
    if os.path.isfile(file):
        with suppress(OSError):
            context.load_verify_locations(file)
    for folder in folders:
        context.load_verify_locations(capath=folder)


def _system_locations(remote: Remote) -> tuple[str, list[str]]:
    defaults = ssl.get_default_verify_paths()
    folders = (remote.system_ca_folders or defaults.openssl_capath).split(":")
    return remote.system_ca_file or defaults.openssl_cafile, list(filter(os.path.isdir, folders))
