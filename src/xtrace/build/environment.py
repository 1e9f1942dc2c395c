"""A step's environment, kept for running the step again. No value of the user's is stored in clear.

Only its difference from the build command's environment is kept, encrypted under a key that is derived from the
latter. Most steps differ only in what shells and make note about themselves. That needs no key, so such steps can be
primed after a variable has changed, which is when they all miss.
"""

import base64
import hmac
import json
from collections.abc import Mapping

from blake3 import blake3

from xtrace.lookup.key.environment import MAKE_FLAGS, keyed_environment
from xtrace.lookup.key.relocation import expand_roots, relocate
from xtrace.model.context import Context
from xtrace.model.variables import WALKED

_TAG_SIZE = 16
_BOOKKEEPING = frozenset({"_", "MAKELEVEL", "MAKE_TERMERR", "MAKE_TERMOUT", "OLDPWD", "PWD", "SHLVL"})


class EnvironmentCipher:
    """Encrypts and decrypts the environments of one build's steps.

    The text's keyed hash is both its tag and its nonce, so equal environments give equal, and shareable, records.
    """

    def __init__(self, build: Context) -> None:
        self._env, self._roots = build.action.env, build.roots
        keyed = keyed_environment(build.action, [WALKED])
        material = json.dumps([list(keyed), relocate(keyed.values(), build.roots)]).encode()
        keys = blake3(material, derive_key_context="xtrace step environment 1").digest(64)
        self._tag_key, self._stream_key = keys[:32], keys[32:]

    def encrypt(self, env: Mapping[str, str]) -> str:
        changed = {name: value for name, value in sorted(env.items()) if self._env.get(name) != value}
        values = dict(zip(changed, relocate(changed.values(), self._roots), strict=True))
        text = json.dumps([values, sorted(self._env.keys() - env.keys())]).encode()
        if all(map(_is_bookkeeping, changed, changed.values())):
            return text.decode()
        tag = self._tag(text)
        return base64.b64encode(tag + self._masked(text, tag)).decode()

    def decrypt(self, stored: str) -> dict[str, str] | None:
        """A step's environment. None if it was encrypted in a build with another environment."""
        if not (text := stored.encode() if stored.startswith("[") else self._decrypted(stored)):
            return None
        values, removed = json.loads(text)
        kept = {name: value for name, value in self._env.items() if name not in removed}
        return kept | {name: expand_roots(value, self._roots) for name, value in values.items()}

    def _decrypted(self, stored: str) -> bytes | None:
        data = base64.b64decode(stored)
        tag = data[:_TAG_SIZE]
        text = self._masked(data[_TAG_SIZE:], tag)
        return text if hmac.compare_digest(tag, self._tag(text)) else None

    def _tag(self, text: bytes) -> bytes:
        return blake3(text, key=self._tag_key).digest(_TAG_SIZE)

    def _masked(self, data: bytes, tag: bytes) -> bytes:
        mask = blake3(tag, key=self._stream_key).digest(len(data))
        return (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))


def _is_bookkeeping(name: str, value: str) -> bool:
    """Is this variable only a shell's or make's note about itself? make's flags are, unless they assign something."""
    if name in MAKE_FLAGS:
        return all("=" not in word or word.startswith("--jobserver-") for word in value.split())
    return name in _BOOKKEEPING
