"""The time zones that a command's processes looked up."""

import re
from collections import defaultdict
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from xtrace.evidence.run_index import RunIndex

MACHINE_ZONE = "/etc/localtime"
_POSIX_ZONE = re.compile(r"(?:<([^>]+)>|([A-Za-z]{3,}))([-+]?)(\d\d?)(?::(\d\d))?")
_UNIVERSAL = re.compile(r"(Etc/)?(UTC|UCT|GMT|Universal|Zulu|Greenwich)[-+]?0?")


class Zone(NamedTuple):
    """A time zone, with the name that the command knew it by."""

    name: str
    rules: tzinfo

    def offset(self, instant: float) -> int:
        offset = datetime.fromtimestamp(instant, self.rules).utcoffset()
        return int(offset.total_seconds()) if offset else 0


def load_zone(name: str) -> Zone:
    """The zone for a file's path or a value of TZ.

    From a file's path or a value of TZ. What cannot be understood is UTC, as for the C library.
    """
    name = name.removeprefix(":")
    try:
        with open(name if name.startswith("/") else f"/usr/share/zoneinfo/{name}", "rb") as file:
            return Zone(name.rpartition("/zoneinfo/")[2], ZoneInfo.from_file(file))
    except (OSError, ValueError):
        if not (posix := _POSIX_ZONE.match(name)) or int(posix[4]) > 23:
            return Zone(name, UTC)
    west = timedelta(hours=int(posix[4]), minutes=min(int(posix[5] or 0), 59))
    return Zone(name, timezone(west if posix[3] == "-" else -west, posix[1] or posix[2]))


def zones_used(index: RunIndex) -> dict[Zone, set[int]]:
    """Each zone and the processes that used it. UTC that was asked for by name is the same everywhere: left out."""
    users: dict[str, set[int]] = defaultdict(set)
    for process, op, path in index.zone_accesses:
        if path == MACHINE_ZONE:
            users[path].add(process)
        elif "/share/zoneinfo/" in path and not path.endswith("/posixrules") and not index.was_folder(path):
            # The C library tries a value such as JST-9 as a file first.
            name = path.rpartition("/zoneinfo/")[2]
            if op in ("read", "miss") and not _UNIVERSAL.fullmatch(name):
                users[name].add(process)
    return {load_zone(name): processes for name, processes in users.items()}
