"""The date, time and time zone of the run, written out in an output."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import lru_cache
from itertools import chain

from xtrace.evidence.match import Circumstance, Match
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_clock import DAY, Period, RunClock, end_of
from xtrace.evidence.run_index import RunIndex
from xtrace.evidence.sources import Sources
from xtrace.evidence.words import DIGITS, has_word, is_text, occurrences
from xtrace.evidence.zones import MACHINE_ZONE, Zone

_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_DATE_FORMS = (
    *("{mon} {d:2} {Y}", "{mon} {d:02} {Y}", "{mon} {d}, {Y}", "{month} {d}, {Y}", "{d} {month} {Y}"),
    *("{d:02} {mon} {Y}", "{d} {mon} {Y}", "{d:02}-{mon}-{Y}", "{Y}-{m:02}-{d:02}", "{Y}/{m:02}/{d:02}"),
    *("{Y}.{m:02}.{d:02}", "{m:02}/{d:02}/{Y}", "{m:02}/{d:02}/{y:02}", "{d:02}/{m:02}/{Y}", "{d:02}.{m:02}.{Y}"),
    *("{m}/{d}/{Y}", "{d}.{m}.{Y}", "{Y}.{m}.{d}", "{Y}-{m}-{d}", "{month} {d:02}, {Y}", "{d:02}-{m:02}-{Y}"),
)
_SHORT_DATE_FORMS = ("%y%m%d", "%y-%m-%d", "%y.%m.%d", "%d.%m.%y", "%d/%m/%y", "%d%m%Y", "%Y%j")
_MONTH_FORMS = ("%Y-%m", "%Y/%m", "%Y.%m", "%Y.%-m", "%Y%m", "%m/%Y", "%-m/%-d/%Y", "%b", "%B")
_IN_A_TIME = DIGITS | frozenset(b":")
_COMPACT_DATE_END = re.compile(rb"(\d{4}|\d{6})?(?!\d)")
_TIME_OF_DAY = re.compile(rb"(?<![\d:])(\d\d):(\d\d):(\d\d)(?!\d)")
_EPOCH = re.compile(rb"(?<![\d.])(\d{10})(\d{3}|\d{6}|\d{9})?(?!\d)")
_LONGEST_RUN_HOURS = 48


class TimeDetector:
    """Finds the date, time or time zone of the run."""

    def __init__(self, index: RunIndex, sources: Sources, clock: RunClock) -> None:
        self._index, self._sources, self._clock = index, sources, clock
        moments = self._on_each_clock(*range(clock.first, clock.last, 3600)[:_LONGEST_RUN_HOURS], clock.last)
        self._dates = _by_year({text for moment in moments for text in date_texts(moment)})
        self._compact_dates = {f"{moment:%Y%m%d}".encode() for moment in moments}
        self._short_dates = {f"{moment:{form}}".encode() for moment in moments for form in _SHORT_DATE_FORMS}
        self._years = sorted({b"%d" % moment.year for moment in moments})
        self._months = {f"{moment:{form}}".encode() for moment in moments for form in _MONTH_FORMS}
        ends = self._on_each_clock(clock.first + 1, clock.last)
        self._minutes = {text.encode() for end in ends for text in (f"{end:%H:%M}", f"{end:%-I:%M %p}")}
        self._clock_readers = index.clock_readers
        self._asked_for_year = any("+%Y" in index.run.processes[reader].argv for reader in self._clock_readers)
        self._hours = {f"{moment:%H}:".encode() for moment in moments}
        self._epoch_starts = {b"%d" % (second // 10**5) for second in (clock.first, clock.last)}
        self._source_date_texts = set() if clock.source_date is None else self._texts_for(clock.source_date)
        self._zone_words = sorted({os.fsencode(word) for zone in clock.zones for word in self._words_for(zone) if word})

    def look(self, piece: Piece, writer: int | None) -> Iterator[Match]:
        times = chain(self._times_in(piece.data), self._years_in(piece.data, writer))
        time = next((text for text in times if not self._was_given(text)), None)
        if time:
            yield Match(Circumstance.RUN_TIME, f"the time of the run, {time.decode()!r}")
        for word in self._zone_words:
            is_plausible = time or b"/" in word or is_text(piece.data)
            if is_plausible and _has_zone(piece.data, word) and not self._sources.hold(word, joining=frozenset()):
                yield Match(Circumstance.ZONE, f"the time zone, {os.fsdecode(word)!r}")

    def time_in(self, data: bytes) -> bytes | None:
        """The run's date, its time of day or its seconds since 1970, unless an input holds that same text."""
        minutes = (minute for minute in self._minutes if has_word(data, minute, _IN_A_TIME))
        return next((text for text in chain(self._times_in(data), minutes) if not self._was_given(text)), None)

    def has_year(self, data: bytes) -> bool:
        return any(year in data for year in self._years)

    def current_until(self, data: bytes) -> int:
        """When the day, month or year of the run that the data names will be over, or 0 if it names none."""
        clock = self._clock
        period = None
        if next(self._dates_in(data), None):
            period = Period.DAY
        elif self.has_year(data) and any(has_word(data, text, DIGITS) for text in self._months):
            period = Period.MONTH
        elif any(has_word(data, year, DIGITS) for year in self._years):
            period = Period.YEAR
        return min(end_of(period, clock.last, offset) for offset in clock.offsets) if period else 0

    def _times_in(self, data: bytes) -> Iterator[bytes]:
        first, last = self._clock.first, self._clock.last
        yield from self._dates_in(data)
        for hour in self._hours:
            yield from (time[0] for time in _matches(_TIME_OF_DAY, data, hour) if self._is_time_of_run(time))
        for start in self._epoch_starts:
            yield from (number[0] for number in _matches(_EPOCH, data, start) if first <= int(number[1]) <= last)

    def _dates_in(self, data: bytes) -> Iterator[bytes]:
        for year, dates in self._dates.items():
            if year in data:
                yield from (date for date in dates if has_word(data, date, DIGITS))
        # Without its century, a date is likely to be one only if some program formatted the time.
        for date in self._compact_dates | (self._short_dates if self._clock_readers else set()):
            starts = (at for at in occurrences(data, date) if not data[at - 1 : at].isdigit())
            if any(_COMPACT_DATE_END.match(data, at + len(date)) for at in starts):
                yield date

    def _years_in(self, data: bytes, writer: int | None) -> Iterator[bytes]:
        """The run's years in the data.

        A year alone is just a number, unless its writer asked for the time or `date` was asked for the year.
        """
        if (self._asked_for_year or writer in self._clock_readers) and is_text(data):
            yield from (year for year in self._years if has_word(data, year))

    def _is_time_of_run(self, time: re.Match[bytes]) -> bool:
        clock, seconds = self._clock, int(time[1]) * 3600 + int(time[2]) * 60 + int(time[3])
        return any((seconds - offset - clock.first) % DAY <= clock.last - clock.first for offset in clock.offsets)

    def _was_given(self, text: bytes) -> bool:
        return text in self._source_date_texts or self._sources.hold(text, system_too=True, joining=frozenset())

    def _on_each_clock(self, *instants: int) -> list[datetime]:
        return [datetime.fromtimestamp(instant + offset, UTC) for instant in instants for offset in self._clock.offsets]

    def _texts_for(self, instant: int) -> set[bytes]:
        moments = self._on_each_clock(instant)
        others = {f"{moment:{form}}".encode() for moment in moments for form in ("%Y", "%Y%m%d", "%T")}
        return {b"%d" % instant, *others, *(text for moment in moments for text in date_texts(moment))}

    def _words_for(self, zone: Zone) -> Iterator[str]:
        moment = datetime.fromtimestamp(self._clock.last, zone.rules)
        # Much text says UTC whatever the zone is, but `date` means it.
        if moment.utcoffset() or any("date" in self._index.lineage.names(i) for i in self._clock.zones[zone]):
            yield from (moment.tzname() or "", f"{moment:%z}", moment.isoformat()[-6:])
        if zone.name != MACHINE_ZONE and "/" in zone.name:
            yield zone.name


def _matches(pattern: re.Pattern[bytes], data: bytes, start: bytes) -> Iterator[re.Match[bytes]]:
    return filter(None, (pattern.match(data, at) for at in occurrences(data, start)))


def _has_zone(data: bytes, word: bytes) -> bool:
    """Does the data hold this zone's name or offset? An offset may follow a digit."""
    if not word.startswith((b"+", b"-")):
        return has_word(data, word)
    return any(not data[at + len(word) : at + len(word) + 1].isdigit() for at in occurrences(data, word))


def _by_year(dates: set[bytes]) -> dict[bytes, list[bytes]]:
    """Spellings of dates grouped by year, since one search for the year rules out most of them."""
    groups = defaultdict(list)
    for date in sorted(dates, key=lambda date: (-len(date), date)):
        year = re.search(rb"\d{4}", date)
        groups[year[0] if year else date].append(date)
    return groups


def date_texts(moment: datetime) -> tuple[bytes, ...]:
    return _texts_of_day(moment.year, moment.month, moment.day)


@lru_cache(maxsize=64)
def _texts_of_day(year: int, month: int, day: int) -> tuple[bytes, ...]:
    name, parts = _MONTHS[month - 1], {"Y": year, "y": year % 100, "m": month, "d": day}
    return tuple(form.format(month=name, mon=name[:3], **parts).encode() for form in _DATE_FORMS)
