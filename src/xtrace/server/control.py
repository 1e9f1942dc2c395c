"""Finds and stops a resident server from outside."""

import contextlib
import os
import socket
import time

import psutil

from xtrace.server.peer import Peer

SERVE = "--serve"
START_S = 3.0
STOP_S = 10.0
POLL_S = 0.005


def find_server(socket_path: str) -> psutil.Process | None:
    deadline = time.monotonic() + START_S
    while (pid := _listening_pid(socket_path)) and time.monotonic() < deadline:
        with contextlib.suppress(psutil.Error):
            process = psutil.Process(pid)
            if process.cmdline()[-1:] == [SERVE]:
                return process
        time.sleep(0.05)  # The launcher made the socket, and the server has yet to take it over.
    return None


def stop_server(socket_path: str) -> bool:
    """Let it finish the requests in hand, and return once it is gone. False if there was none."""
    if not (server := find_server(socket_path)):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(socket_path)
        return False
    family = [server]
    with contextlib.suppress(psutil.NoSuchProcess):
        family += server.children()
        server.terminate()
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()
    deadline = time.monotonic() + STOP_S
    for process in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            while process.status() != psutil.STATUS_ZOMBIE:
                if time.monotonic() > deadline:
                    process.kill()
                time.sleep(POLL_S)
    return True


def _listening_pid(socket_path: str) -> int | None:
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
        try:
            probe.connect(socket_path)
        except OSError:
            return None
        peer = Peer.of(probe)
    return peer.pid if peer.user == os.geteuid() else None
