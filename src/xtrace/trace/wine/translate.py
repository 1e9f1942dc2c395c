"""Replaces the messages between Windows processes and their wineserver with the events that they stand for."""

import os
import struct
from collections import defaultdict
from collections.abc import Callable

from xtrace.trace.events import Event, Op, Operand, Trace
from xtrace.trace.layout import WineOp
from xtrace.trace.wine.files import Files
from xtrace.trace.wine.harmless import HARMLESS
from xtrace.trace.wine.objects import Objects
from xtrace.trace.wine.own_calls import OwnCalls
from xtrace.trace.wine.protocol import FIXED_SIZE, REQUEST_HEADER, Exchange, Protocol, Status, Unaccountable
from xtrace.trace.wine.registry import Registry
from xtrace.trace.wine.server import HOW_TO_START, NAME_OF_FOLDER, SOCKET_PATH, protocol_at

NEEDS_PTRACE = "a Windows program used another's memory, for which Wine needs ptrace; run it with --backend preload"

_OWN_PROCESS = 0xFFFFFFFF
_CLOSE_SOURCE = 0x1
_NAMED_OBJECTS = ("completion", "event", "job", "keyed_event", "mapping", "semaphore", "timer")
_CHANGING = frozenset({"create_file", "set_fd_name_info", "set_fd_disp_info"})
_TRACER_OPS = (WineOp.PLACE, WineOp.THREAD, WineOp.REQUEST, WineOp.REPLY)


def account_for_wine(trace: Trace) -> None:
    """Rewrite the events of a trace that may have used a wineserver, or else mark it incomplete."""
    logged = list(trace.events)
    events = [event for event in logged if event.op not in _TRACER_OPS]
    sockets = [e for e in events if e.op == Op.SOCKET and not e.error and SOCKET_PATH.fullmatch(e.path)]
    if started := next((event for event in sockets if event.text == "bind"), None):
        # The server is traced like any other process.
        detail = f"was started by the command, as none was running; {HOW_TO_START}"
        events.append(Event(Op.WINE_OBSTACLE, started.process, "", text=detail))
    elif sockets:
        try:
            events = _translate(trace, logged, sockets)
        except Unaccountable as error:
            trace.incomplete.append(str(error))
    trace.events = events
    trace.changes = [event for event in events if event.target or event.op == Op.STEP]


def _translate(trace: Trace, logged: list[Event], sockets: list[Event]) -> list[Event]:
    if trace.backend == "preload":
        raise Unaccountable("the preload backend cannot see what a process asks of a wineserver")
    if len({event.path for event in sockets}) > 1:
        raise Unaccountable("the command used more than one wineserver")
    path = sockets[0].path
    translator = _Translator(trace, protocol_at(path), path, _prefix_of(path, logged))
    for event in logged:
        translator.apply(event)
    return translator.finish({event.process for event in sockets})


def _prefix_of(socket_path: str, logged: list[Event]) -> str:
    """The Wine prefix that a server serves.

    The server's folder is named for the device and inode of the prefix, which Wine enters to ask for them.
    """
    name = os.path.basename(os.path.dirname(socket_path))
    for event in logged:
        if event.op == Op.STAT and event.path.endswith("/.") and name == f"server-{event.device:x}-{event.inode:x}":
            return os.path.dirname(event.path)
    raise Unaccountable(f"cannot tell which prefix the wineserver at {socket_path} serves")


class _Translator:
    """One pass over the events of a trace. A request that cannot be accounted for is a gap, and the rest go on."""

    def __init__(self, trace: Trace, protocol: Protocol, socket_path: str, prefix: str) -> None:
        self._trace, self._protocol = trace, protocol
        self._events: list[Event] = []
        self._files, self._registry = Files(self._events), Registry(self._events, prefix)
        self._objects = Objects(self._events)
        server_folder = os.path.dirname(socket_path)
        rendezvous = [server_folder, f"{prefix}/{NAME_OF_FOLDER}", f"/run/user/{os.getuid()}/wine"]
        self._own_calls = OwnCalls(self._events, rendezvous)
        self._handlers = self._make_handlers()
        self._threads: dict[int, int] = {}
        """For each process, the thread that its events now come from."""
        self._places: defaultdict[int, list[Operand]] = defaultdict(list)
        self._requests: dict[int, tuple[str, bytes]] = {}
        self._clients: set[int] = set()
        self._starting: set[int] = set()
        """Clients that have not yet opened their program."""
        self._ended: set[int] = set()
        self._has_ended_others = False
        self._gaps: dict[str, None] = {}

    def _make_handlers(self) -> dict[str, Callable[[Exchange], None]]:
        files, registry, objects = self._files, self._registry, self._objects
        return {
            "init_first_thread": self._begin_client,
            "terminate_process": self._end_process,
            "terminate_job": self._end_others,
            "init_process_done": lambda exchange: self._starting.discard(exchange.process),
            "close_handle": lambda exchange: self._close(exchange.process, exchange.field("handle")),
            "dup_handle": self._duplicate,
            "create_file": self._create_file,
            "set_fd_name_info": files.set_fd_name_info,
            "set_fd_disp_info": files.set_fd_disp_info,
            "set_security_object": files.set_security_object,
            "open_key": registry.open_key,
            "create_key": registry.create_key,
            "enum_key": registry.enum_key,
            "get_key_value": registry.get_key_value,
            "set_key_value": registry.set_key_value,
            "enum_key_value": registry.enum_key_value,
            "open_file_object": objects.open_file_object,
            "create_named_pipe": objects.create_named_pipe,
            **dict.fromkeys(("delete_key", "delete_key_value", "rename_key"), self._change_registry),
            **dict.fromkeys(("read_process_memory", "write_process_memory"), self._use_memory),
            **dict.fromkeys(("new_process", "new_thread"), objects.add_ids),
            **dict.fromkeys(("open_process", "open_thread"), objects.open_by_id),
            **{f"create_{kind}": objects.create_object for kind in _NAMED_OBJECTS},
            **{f"open_{kind}": objects.open_object for kind in _NAMED_OBJECTS},
        }

    def apply(self, event: Event) -> None:
        op, process = event.op, event.process
        thread = self._threads.get(process, 0)
        if op == WineOp.THREAD:
            self._threads[process] = event.inode
        elif op == WineOp.PLACE and event.target:
            self._places[thread].append(event.target)
        elif op == WineOp.REQUEST:
            self._note_request(process, thread, event.text.encode("latin-1"))
        elif op == WineOp.REPLY:
            self._note_reply(process, thread, event.text.encode("latin-1"))
        else:
            self._own_calls.apply(event, thread if process in self._clients else 0)

    def finish(self, connected: set[int]) -> list[Event]:
        for process in self._clients:
            self._files.close_all(process)
        self._objects.finish()
        if connected - self._clients:
            self._gaps["a process connected to a wineserver, and its requests could not be followed"] = None
        if any(name in _CHANGING for name, _ in self._requests.values()):
            self._gaps["a Windows program ended while the wineserver was at work on a file for it"] = None
        # When its server is killed, a process exits with status 0.
        expected = connected & self._clients if self._has_ended_others else self._clients
        self._trace.interrupted |= bool(expected - self._ended) and not self._trace.survivors
        self._trace.incomplete += self._gaps
        return self._events

    def _note_request(self, process: int, thread: int, request: bytes) -> None:
        number = REQUEST_HEADER.unpack_from(request.ljust(FIXED_SIZE))[0]
        names = self._protocol.names
        name = names[number] if number < len(names) else f"number {number}"
        # A Linux program that Wine has started may write 64 bytes too.
        if process in self._clients or name == "init_first_thread":
            self._requests[thread] = name, request
            self._own_calls.note_request(thread, name)

    def _note_reply(self, process: int, thread: int, reply: bytes) -> None:
        places = self._places.pop(thread, [])
        if thread not in self._requests:
            return
        name, request = self._requests.pop(thread)
        if name in HARMLESS:
            return
        try:
            if name not in self._handlers:
                raise Unaccountable(f"cannot follow what a Windows program does with the request {name}")
            self._handlers[name](Exchange(self._protocol, process, name, request, reply, places))
        except Unaccountable as error:
            self._gaps[str(error)] = None
        except (LookupError, ValueError, struct.error):
            self._gaps[f"the request {name} to the wineserver has another form than expected"] = None

    def _begin_client(self, exchange: Exchange) -> None:
        process = self._trace.processes[exchange.process]
        if exchange.field("unix_pid") == process.pid:
            # The server keeps the time in memory that it shares with each client, and the preload is silenced.
            process.clock_watched = process.circumstances_watched = process.environment_watched = False
            self._clients.add(exchange.process)
            self._starting.add(exchange.process)
            self._objects.add_ids(exchange)

    def _create_file(self, exchange: Exchange) -> None:
        self._files.create_file(exchange)
        real = exchange.places[0].real if exchange.succeeded else ""
        if real.lower().endswith("/wow64.dll"):
            raise Unaccountable("cannot follow the view that a 32-bit Windows program has of the registry")
        if exchange.process in self._starting and real.lower().endswith((".exe", ".com")):
            self._starting.remove(exchange.process)
            self._name_process(exchange.process, real)

    def _name_process(self, index: int, program: str) -> None:
        """Name a process after its Windows program, for rules and reports, since the loader is the same for all."""
        process = self._trace.processes[index]
        loaders = 2 if "preloader" in os.path.basename(process.executable) else 1
        process.executable, process.argv = program, process.argv[loaders:]
        self._events.append(Event(Op.EXEC, index, program))

    def _end_process(self, exchange: Exchange) -> None:
        if exchange.field("handle") and exchange.result("self"):
            self._ended.add(exchange.process)
            self._files.close_all(exchange.process)
        elif exchange.field("handle"):
            self._end_others(exchange)

    def _end_others(self, exchange: Exchange) -> None:
        self._has_ended_others |= exchange.succeeded

    def _close(self, process: int, handle: int) -> None:
        self._files.close(process, handle)
        self._registry.close(process, handle)

    def _duplicate(self, exchange: Exchange) -> None:
        """Follow the copying of a handle.

        A handle that moves between processes is unknown where it arrives, and is a gap if that matters.
        """
        process, handle = exchange.process, exchange.field("src_handle")
        if exchange.field("src_process") != _OWN_PROCESS:
            return
        copy = exchange.result("handle") if exchange.succeeded and exchange.field("dst_process") == _OWN_PROCESS else 0
        if copy == handle:
            return
        if copy:
            self._files.duplicate(process, handle, copy)
            self._registry.duplicate(process, handle, copy)
        if exchange.field("options") & _CLOSE_SOURCE:
            self._close(process, handle)

    def _change_registry(self, exchange: Exchange) -> None:
        if exchange.name == "delete_key_value" and not exchange.succeeded:
            self._registry.get_key_value(exchange)
        else:
            self._events.append(Event(Op.WINE_OBSTACLE, exchange.process, "", text="changed the registry"))

    def _use_memory(self, exchange: Exchange) -> None:
        if exchange.status == Status.ACCESS_DENIED:
            raise Unaccountable(NEEDS_PTRACE)
