"""Sockets. Their use is an obstacle, unless they carried nothing or joined only the command's own processes."""

import ipaddress
import socket
from collections import Counter, defaultdict

from xtrace.model.reasons import Reason
from xtrace.record.events.observations import Observations
from xtrace.record.run import Source
from xtrace.trace.events import Event

INTERFACE_FILES = ("/proc/self/net/fib_trie", "/proc/self/net/if_inet6")
"""They hold the machine's addresses, and so pin what a list of its interfaces told."""

_PORT_SIZE = 2
_GET_LINKS, _GET_ADDRESSES = 18, 22  # RTM_GETLINK and RTM_GETADDR
# The type and protocol of a socket that receives nothing until it is bound or sends.
_DATAGRAM = (socket.SOCK_DGRAM, socket.SOCK_DGRAM | socket.IPPROTO_UDP << 8)
_IDLE_KINDS = {"inet": _DATAGRAM, "inet6": _DATAGRAM, "unix": _DATAGRAM}
_ROUTING = (socket.SOCK_DGRAM, socket.SOCK_RAW)


class Sockets:
    """The handler of SOCKET events. Whether one did harm shows only when all have been seen."""

    def __init__(self, observed: Observations) -> None:
        self._observed = observed
        self._events: list[Event] = []
        self._addresses: dict[int, str] = {}
        """The local address of each socket, by inode."""
        self._listening: set[int] = set()
        self._accepted: Counter[int] = Counter()
        self._requesters: set[int] = set()

    def apply(self, event: Event) -> None:
        if event.text in ("bind", "getsockname") and not event.error:
            self._addresses[event.inode] = event.path
        elif event.text == "listen" and not event.error:
            self._listening.add(event.inode)
        elif event.text.startswith("accept") and not event.error:
            self._accepted[event.inode] += 1
        elif _lists_interfaces(event) and event.device == _GET_ADDRESSES:
            self._requesters.add(event.process)
        if event.text != "getsockname":
            self._events.append(event)
        if event.text != "getsockname" and not event.text.startswith("accept"):
            self._observed.accesses.add(event.process, "socket", event.path)

    def finish(self) -> None:
        observed, (servers, clients) = self._observed, self._own_connections()
        # A datagram socket receives once it is bound, and only `listen` shows that a socket is none.
        has_datagrams = any(event.text == "socket" and event.path.startswith("inet") for event in self._events)
        for event in self._events:
            if event.inode in servers or event.inode in clients:
                self._note_chance(event)
            elif self._asks_about_interfaces(event):
                observed.asked_interfaces.add(event.process)
            elif self._only_takes_a_port(event) and (event.inode in self._listening or not has_datagrams):
                self._note_chance(event)
            else:
                detail = f"called {event.text} for {{}}"
                observed.add_obstacle(Reason.SOCKET, event.process, detail, event.path or "a socket")

    def _note_chance(self, event: Event) -> None:
        """Count a bind or connect as a use of chance, since the kernel draws the ports."""
        if event.text in ("bind", "connect"):
            self._observed.readings.append((event.process, Source.RANDOM, _PORT_SIZE))

    def _own_connections(self) -> tuple[set[int], set[int]]:
        """The listeners that accepted just as many connections as the command made to them, and the other ends."""
        by_port: defaultdict[int, set[int]] = defaultdict(set)
        for inode in self._listening:
            by_port[_split(self._addresses.get(inode, ""))[1]].add(inode)
        callers: defaultdict[int, list[int]] = defaultdict(list)
        for event in self._events:
            host, port = _split(event.path)
            if event.text == "connect" and port > 0 and _is_local(host):
                callers[port].append(event.inode)
        has_unknown = any(event.text.startswith("accept") and event.error for event in self._events)
        ports = [
            port for port, inodes in callers.items() if len(inodes) == self._count(by_port[port]) and not has_unknown
        ]
        return {inode for port in ports for inode in by_port[port]}, {
            inode for port in ports for inode in callers[port]
        }

    def _count(self, listeners: set[int]) -> int:
        return sum(self._accepted[inode] for inode in listeners)

    def _asks_about_interfaces(self, event: Event) -> bool:
        """Does the event only serve to ask about network interfaces?

        A datagram socket that is neither bound nor sent from serves only for such questions, by ioctl.
        """
        if event.path == "netlink":
            is_opening = event.text == "bind" or (event.text == "socket" and event.device in _ROUTING)
            return (is_opening or _lists_interfaces(event)) and event.process in self._requesters
        if event.text == "socket":
            return event.device in _IDLE_KINDS.get(event.path, ())
        # To sort the addresses of localhost, the C library connects to each. Nothing can be sent to port 0.
        host, port = _split(event.path)
        return event.text == "connect" and (event.path == "any" or (port == 0 and _is_local(host)))

    def _only_takes_a_port(self, event: Event) -> bool:
        """Whether a port that the program chose is free depends on others, and a server on it is there for others."""
        if event.text == "bind":
            return _split(event.path)[1] == 0
        return event.text == "listen" and event.inode in self._addresses and not self._accepted[event.inode]


def _lists_interfaces(event: Event) -> bool:
    return event.text == "sendto" and event.path == "netlink" and event.device in (_GET_LINKS, _GET_ADDRESSES)


def _split(address: str) -> tuple[str, int]:
    """The host and port of an internet address. The port of any other is -1."""
    host, _, port = address.rpartition(":")
    return (host.strip("[]"), int(port)) if port.isdigit() and address[0] not in "/@" else ("", -1)


def _is_local(host: str) -> bool:
    address = ipaddress.ip_address(host.removeprefix("::ffff:") if "." in host else host)
    return address.is_loopback or address.is_unspecified
