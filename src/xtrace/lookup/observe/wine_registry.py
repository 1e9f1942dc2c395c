"""What entries about Wine's registry pin. It is read from the server, since the files in a prefix lag behind."""

from collections.abc import Iterable, Sequence

from xtrace.model.digest import digest_bytes
from xtrace.model.wine_paths import EXISTENCE, SUBKEYS, VALUES, RegistryQuery
from xtrace.trace.wine.protocol import FIXED_SIZE, REPLY_HEADER, Status, encode_name
from xtrace.trace.wine.registry import OWN_KEY
from xtrace.trace.wine.server import Connection

_KEY_READ, _ANY_CASE = 0x20019, 0x40
_KEY_NAME_ONLY, _KEY_COUNTS, _VALUE_WITH_NAME = 0, 2, 1
_UNIX_EPOCH = 116_444_736_000_000_000
"""In Windows' ticks of 100 ns."""
# A batch of replies fits in a pipe. A larger reply is asked for again, alone.
_BATCH_SIZE, _USUAL_REPLY_LIMIT = 32, 1024

_Request = tuple[str, bytes, dict[str, int]]


class RegistryReader:
    """Reads the registry of one wineserver. Raises OSError and Unaccountable."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._protocol = connection, connection.protocol
        self._handles: dict[str, int] = {}
        """0 for a key that is not there."""
        connection.introduce()

    def pins(self, queries: Sequence[RegistryQuery]) -> list[str]:
        self._open(query.key for query in queries)
        listed = [query.key for query in queries if query.part in (SUBKEYS, VALUES) and self._handles[query.key]]
        summaries = dict(zip(listed, self._summaries(listed), strict=True))
        groups = [self._requests_for(query, summaries.get(query.key, b"")) for query in queries]
        requests = [request for group in groups for request in group]
        answers = iter(map(self._essence, requests, self._call(requests)))
        return [
            digest_bytes(repr([next(answers) for _ in group]).encode()) if self._handles[query.key] else "no key"
            for query, group in zip(queries, groups, strict=True)
        ]

    def changed_since(self, keys: Iterable[str], time_ns: int) -> str | None:
        """One of these keys that has changed. A key that is not there may have been removed from the one above."""
        present: dict[str, None] = {}
        wanted = set(keys)
        while wanted:
            self._open(wanted)
            present.update((key, None) for key in sorted(wanted) if self._handles[key])
            wanted = {key.rpartition("\\")[0] for key in wanted if key and not self._handles[key]}
        for key, summary in zip(present, self._summaries(present), strict=True):
            if (self._protocol.reply_field("enum_key", summary, "modif", 8) - _UNIX_EPOCH) * 100 > time_ns:
                return key
        return None

    def _open(self, keys: Iterable[str]) -> None:
        new = [key for key in dict.fromkeys(keys) if key not in self._handles]
        fields = {"access": _KEY_READ, "attributes": _ANY_CASE}
        replies = self._call([("open_key", encode_name(f"\\Registry\\{key}".rstrip("\\")), fields) for key in new])
        for key, reply in zip(new, replies, strict=True):
            self._handles[key] = self._protocol.reply_field("open_key", reply, "hkey")

    def _summaries(self, keys: Iterable[str]) -> list[bytes]:
        fields = {"index": OWN_KEY, "info_class": _KEY_COUNTS}
        return self._call([("enum_key", b"", {"hkey": self._handles[key], **fields}) for key in keys])

    def _requests_for(self, query: RegistryQuery, summary: bytes) -> list[_Request]:
        handle = self._handles[query.key]
        if not handle or query.part == EXISTENCE:
            return []
        if query.part not in (SUBKEYS, VALUES):
            return [("get_key_value", encode_name(query.value_name), {"hkey": handle})]
        name, count, info_class = (
            ("enum_key", "subkeys", _KEY_NAME_ONLY)
            if query.part == SUBKEYS
            else ("enum_key_value", "values", _VALUE_WITH_NAME)
        )
        indexes = range(self._protocol.reply_field("enum_key", summary, count))
        return [(name, b"", {"hkey": handle, "index": index, "info_class": info_class}) for index in indexes]

    def _essence(self, request: _Request, reply: bytes) -> bytes:
        """The part of a reply that is pinned. That about a subkey also holds its time and counts, which are dropped."""
        return reply[FIXED_SIZE:] if request[0] == "enum_key" else reply

    def _call(self, requests: Sequence[_Request]) -> list[bytes]:
        protocol, replies = self._protocol, []
        for start in range(0, len(requests), _BATCH_SIZE):
            batch = requests[start : start + _BATCH_SIZE]
            replies += self._connection.call(
                [protocol.encode(n, data, _USUAL_REPLY_LIMIT, **f) for n, data, f in batch]
            )
        for index, ((name, data, fields), reply) in enumerate(zip(requests, replies, strict=True)):
            status, size = REPLY_HEADER.unpack_from(reply)
            if size == _USUAL_REPLY_LIMIT and status < Status.FIRST_ERROR:
                total = protocol.reply_field(name, reply, "total")
                (replies[index],) = self._connection.call([protocol.encode(name, data, total, **fields)])
        return replies
