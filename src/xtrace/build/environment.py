"""A step's environment, kept for running the step again. No value is stored in clear.

Only its difference from the build command's environment is kept, encrypted under a key that is derived from the
latter. Whoever has other variables cannot read it, and could not have hit with it either.
"""

import base64
import hmac
import json
from collections.abc import Mapping

from blake3 import blake3

from xtrace.lookup.environment import keyed_environment
from xtrace.lookup.relocation import place, relocate
from xtrace.record.context import Context

_TAG_SIZE = 16


class EnvironmentSeal:
    """The text's keyed hash is both its tag and its nonce, so equal environments give equal, and shareable, records."""

    def __init__(self, build: Context) -> None:
        self._env, self._roots = build.action.env, build.roots
        keyed = keyed_environment(build.action)
        material = json.dumps([list(keyed), relocate(keyed.values(), build.roots)]).encode()
        keys = blake3(material, derive_key_context="xtrace step environment 1").digest(64)
        self._tag_key, self._stream_key = keys[:32], keys[32:]

    def seal(self, env: Mapping[str, str]) -> str:
        changed = {name: value for name, value in sorted(env.items()) if self._env.get(name) != value}
        values = dict(zip(changed, relocate(changed.values(), self._roots), strict=True))
        text = json.dumps([values, sorted(self._env.keys() - env.keys())]).encode()
        tag = self._tag(text)
        return base64.b64encode(tag + self._masked(text, tag)).decode()

    def open(self, sealed: str) -> dict[str, str] | None:
        """None if it was sealed in a build with another environment."""
        data = base64.b64decode(sealed)
        tag = data[:_TAG_SIZE]
        text = self._masked(data[_TAG_SIZE:], tag)
        if not hmac.compare_digest(tag, self._tag(text)):
            return None
        values, removed = json.loads(text)
        kept = {name: value for name, value in self._env.items() if name not in removed}
        return kept | {name: place(value, self._roots) for name, value in values.items()}

    def _tag(self, text: bytes) -> bytes:
        return blake3(text, key=self._tag_key).digest(_TAG_SIZE)

    def _masked(self, data: bytes, tag: bytes) -> bytes:
        mask = blake3(tag, key=self._stream_key).digest(len(data))
        return (int.from_bytes(data) ^ int.from_bytes(mask)).to_bytes(len(data))
