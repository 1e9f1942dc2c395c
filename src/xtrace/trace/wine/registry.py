"""Requests about the registry, as events that name what was read."""

from xtrace.model.wine_paths import EXISTENCE, SUBKEYS, VALUES, value_part
from xtrace.trace.events import Event, Op
from xtrace.trace.wine.protocol import Exchange, Status, Unaccountable, decode_name

OWN_KEY = 0xFFFFFFFF
"""As the index of enum_key."""
_ROOT = "\\registry"
_OPENS_LINK = 0x100
_COUNTING_CLASSES = (2, 4)  # KeyFullInformation and KeyCachedInformation


class Registry:
    """The keys that the processes of one trace hold open."""

    def __init__(self, events: list[Event], prefix: str) -> None:
        self._events, self._prefix = events, prefix
        self._keys: dict[tuple[int, int], str] = {}

    def open_key(self, exchange: Exchange) -> None:
        self._open(exchange, exchange.field("parent"), exchange.field("attributes"), decode_name(exchange.data))

    def create_key(self, exchange: Exchange) -> None:
        key = self._open(exchange, *exchange.object_name()[:3])
        if exchange.succeeded and exchange.status != Status.NAME_EXISTS:
            self._events.append(Event(Op.WINE_OBSTACLE, exchange.process, "", text=f"created the registry key {key}"))

    def get_key_value(self, exchange: Exchange) -> None:
        self._read(exchange, value_part(decode_name(exchange.data)))

    def set_key_value(self, exchange: Exchange) -> None:
        """Count the setting of a value as a read.

        Wine sets some values anew in each process. One that really changed shows by the time of its key.
        """
        self._read(exchange, value_part(decode_name(exchange.data[: exchange.field("namelen")])))

    def enum_key_value(self, exchange: Exchange) -> None:
        self._read(exchange, VALUES)

    def enum_key(self, exchange: Exchange) -> None:
        counts = exchange.field("info_class") in _COUNTING_CLASSES
        if exchange.field("index") != OWN_KEY:
            if counts and exchange.succeeded:
                raise Unaccountable("a Windows program counted the members of a registry key without opening it")
            self._read(exchange, SUBKEYS)
        elif counts:
            self._read(exchange, SUBKEYS)
            self._read(exchange, VALUES)

    def duplicate(self, process: int, handle: int, copy: int) -> None:
        if (process, handle) in self._keys:
            self._keys[process, copy] = self._keys[process, handle]

    def close(self, process: int, handle: int) -> None:
        self._keys.pop((process, handle), None)

    def _open(self, exchange: Exchange, parent: int, attributes: int, name: str) -> str:
        if attributes & _OPENS_LINK:
            raise Unaccountable(f"a Windows program opened the registry link {name} itself")
        if parent:
            name = f"{self._key(exchange, parent)}\\{name}"
        elif name.lower().startswith(_ROOT):
            name = name[len(_ROOT) :]
        key = name.strip("\\")
        self._events.append(Event(Op.REGISTRY, exchange.process, self._prefix, text=f"{key}\0{EXISTENCE}"))
        if exchange.succeeded:
            self._keys[exchange.process, exchange.result("hkey")] = key
        return key

    def _read(self, exchange: Exchange, part: str) -> None:
        if exchange.status != Status.INVALID_HANDLE:
            key = self._key(exchange, exchange.field("hkey"))
            self._events.append(Event(Op.REGISTRY, exchange.process, self._prefix, text=f"{key}\0{part}"))

    def _key(self, exchange: Exchange, handle: int) -> str:
        if (key := self._keys.get((exchange.process, handle))) is None:
            raise Unaccountable("a Windows program used a registry key that it did not open")
        return key
