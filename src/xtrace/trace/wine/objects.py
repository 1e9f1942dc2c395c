"""Requests that may reach Windows processes outside the command: through pipes, named objects or process ids."""

import re

from xtrace.trace.events import Event, Op
from xtrace.trace.wine.protocol import Exchange, Status, decode_name
from xtrace.trace.wine.server import HOW_TO_START

_PIPE = re.compile(r"\\(?:\?\?\\pipe|dosdevices\\pipe|device\\namedpipe)(?:\\|$)(.*)", re.DOTALL)
# The console is the command's own streams. The mount manager tells what the links in dosdevices do.
_HARMLESS_DEVICE = re.compile(r"\\(?:\?\?|device)\\(?:nul|null|mountpointmanager|con|conin\$|conout\$|condrv(\\.*)?)")
# Wine's own: its tables, the clock, and marks of its start.
_WINE_OBJECT = re.compile(r"\\(?:kernelobjects|nls|knowndlls)\\|(?:.*\\)?__wine")
_STARTED_EVENT = "\\kernelobjects\\__wineboot_event"
_DEBUG_INFORMATION = "; if that is mspdbsrv, compile with /Z7 in place of /Zi or /ZI"


class Objects:
    """The pipes, named objects, processes and threads that belong to one trace."""

    def __init__(self, events: list[Event]) -> None:
        self._events = events
        self._own: set[str | int] = set()
        self._foreign: list[tuple[str | int, int, str]] = []
        """What was reached, by which process, and how to say so. It may yet turn out to be the command's own."""

    def add_ids(self, exchange: Exchange) -> None:
        """Note the ids from a request that starts a process or thread as the command's own."""
        offsets = exchange.protocol.reply_offsets[exchange.name]
        self._own.update(exchange.result(name) for name in ("pid", "tid") if name in offsets)

    def open_by_id(self, exchange: Exchange) -> None:
        if exchange.succeeded:
            self._foreign.append(
                (exchange.field("pid", "tid"), exchange.process, "opened a process outside the command")
            )

    def create_named_pipe(self, exchange: Exchange) -> None:
        name = exchange.object_name().name.lower()
        self._own.add(f"pipe {pipe[1] if (pipe := _PIPE.fullmatch(name)) else name}")

    def open_file_object(self, exchange: Exchange) -> None:
        name = decode_name(exchange.data)
        if pipe := _PIPE.fullmatch(name.lower()):
            # Whether or not it is there: a client that finds no server starts one.
            if pipe[1]:
                detail = f"turned to a process outside the command, at {name}{_DEBUG_INFORMATION}"
                self._foreign.append((f"pipe {pipe[1]}", exchange.process, detail))
        elif exchange.field("rootdir"):  # That is the console, the folder of pipes, or a device that is an obstacle.
            if name and exchange.succeeded and name.lower() not in ("reference", "connection", "input", "output"):
                self._foreign.append((f"pipe {name.lower()}", exchange.process, f"opened {name}{_DEBUG_INFORMATION}"))
        elif exchange.succeeded and not _HARMLESS_DEVICE.fullmatch(name.lower()):
            self._foreign.append((name, exchange.process, f"opened the Windows device {name}"))

    def create_object(self, exchange: Exchange) -> None:
        name = exchange.object_name().name
        if exchange.status == Status.NAME_EXISTS:
            self._reach(exchange, name)
        elif name.lower() == _STARTED_EVENT:
            self._foreign.append(("start", exchange.process, f"had to start Wine's services; {HOW_TO_START}"))
        elif name:
            self._own.add(_last_name(name))

    def open_object(self, exchange: Exchange) -> None:
        if exchange.succeeded:
            self._reach(exchange, decode_name(exchange.data))

    def finish(self) -> None:
        for what, process, detail in self._foreign:
            if what not in self._own:
                self._events.append(Event(Op.WINE_OBSTACLE, process, "", text=detail))

    def _reach(self, exchange: Exchange, name: str) -> None:
        if not _WINE_OBJECT.match(name.lower()):
            self._foreign.append(
                (_last_name(name), exchange.process, f"shared {name} with a process outside the command")
            )


def _last_name(name: str) -> str:
    """The last part of an object's name. An object has several paths, and may be named relative to a handle."""
    return name.rpartition("\\")[2].lower()
