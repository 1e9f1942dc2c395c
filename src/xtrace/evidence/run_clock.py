"""When a run took place, and on which clocks it may have read the time."""

import re
from calendar import timegm
from datetime import UTC, date, datetime, timedelta
from enum import Enum, auto
from typing import NamedTuple, Self

from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.zones import Zone, load_zone, zones_used

DAY = 86400


class Period(Enum):
    """A span of the calendar for which a result may hold."""

    DAY = auto()
    MONTH = auto()
    YEAR = auto()


def end_of(period: Period, second: int, offset: int = 0) -> int:
    """When the day, month or year ends that a second falls in, in the zone with this offset or in UTC if earlier."""
    ends = []
    for shift in {0, offset}:
        today = datetime.fromtimestamp(second + shift, UTC).date()
        following = {
            Period.DAY: today + timedelta(days=1),
            Period.MONTH: (today.replace(day=28) + timedelta(days=4)).replace(day=1),
            Period.YEAR: date(today.year + 1, 1, 1),
        }[period]
        ends.append(timegm(following.timetuple()) - shift)
    return min(ends)


class RunClock(NamedTuple):
    """The seconds during which a run took place, and the time zones that it may have used."""

    first: int
    """In seconds since the epoch. `time` lags a little, so it is one before the start."""
    last: int
    zones: dict[Zone, set[int]]
    offsets: list[int]
    """Of UTC and of each zone."""
    source_date: int | None

    @classmethod
    def of(cls, index: RunIndex) -> Self:
        first, last, zones = index.run.started_ns // 10**9 - 1, index.run.ended_ns // 10**9, zones_used(index)
        # Some runtimes have the zones built in, and open no file for the one that TZ names.
        named = [load_zone(name) for name in [index.action.env.get("TZ")] if name]
        offsets = sorted({0, *(zone.offset(last) for zone in (*zones, *named))})
        return cls(first, last, zones, offsets, _source_date(index))


def _source_date(index: RunIndex) -> int | None:
    given = f"SOURCE_DATE_EPOCH={index.action.env.get('SOURCE_DATE_EPOCH')}"
    words = "\0".join([*(word for process in index.run.processes for word in process.argv), given])
    found = re.search(r"SOURCE_DATE_EPOCH=(\d{1,10})\b", words, re.ASCII)
    return int(found[1]) if found else None
