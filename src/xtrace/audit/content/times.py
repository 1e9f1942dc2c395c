"""The time of the run, the times of the checkout and the time zone in an output."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import cached_property

from xtrace.audit.content.members import Header
from xtrace.audit.content.pieces import Piece
from xtrace.audit.content.sighting import Sighting
from xtrace.audit.content.sources import Sources
from xtrace.audit.content.words import DIGITS, is_text, occurrences, whole_words
from xtrace.audit.content.zones import MACHINE_ZONE, Zone, zones_used
from xtrace.audit.evidence import Evidence

DAY = 86400
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_DATE_FORMS = (
    *("{mon} {d:2} {Y}", "{mon} {d:02} {Y}", "{mon} {d}, {Y}", "{month} {d}, {Y}", "{d} {month} {Y}"),
    *("{d:02} {mon} {Y}", "{d} {mon} {Y}", "{d:02}-{mon}-{Y}", "{Y}-{m:02}-{d:02}", "{Y}/{m:02}/{d:02}"),
    *("{Y}.{m:02}.{d:02}", "{m:02}/{d:02}/{Y}", "{m:02}/{d:02}/{y:02}", "{d:02}/{m:02}/{Y}", "{d:02}.{m:02}.{Y}"),
)
_COMPACT_DATE_END = re.compile(rb"(\d{4}|\d{6})?(?!\d)")
_TIME_OF_DAY = re.compile(rb"(?<![\d:])(\d\d):(\d\d):(\d\d)(?!\d)")
_EPOCH = re.compile(rb"(?<![\d.])(\d{10})(\d{3}|\d{6}|\d{9})?(?!\d)")
_ZONE_STEP, _WIDEST_OFFSET = 900, 14 * 3600
# A zip rounds to two seconds, and files are dated by a clock that lags a little.
_SLACK = 2
_HEADER_FIXES = {
    "ar": "run ar and ranlib with the modifier D",
    "tar": "add --mtime=@$SOURCE_DATE_EPOCH",
    "gzip": "run gzip with -n",
    "zip": "set the files' times with touch -d @$SOURCE_DATE_EPOCH and run zip with -X, or run jar with --date",
    "pyc": "set SOURCE_DATE_EPOCH when compiling, or PYTHONDONTWRITEBYTECODE=1 when running",
}
_TEXT_FIX = "set SOURCE_DATE_EPOCH, as to $(git log -1 --format=%ct), and take the time from it, or leave the time out"
_ZONE_FIX = "set TZ=UTC for the command"


def is_dated_by_writing(status: os.stat_result) -> bool:
    """As a checkout dates its files. A time that was set, as by tar or `touch -d`, lies far from the change time."""
    return abs(status.st_ctime - status.st_mtime) < DAY


class TimeDetector:
    def __init__(self, evidence: Evidence, sources: Sources) -> None:
        self._evidence, self._sources = evidence, sources
        self._first, self._last = evidence.run.started_ns // 10**9 - 1, evidence.run.ended_ns // 10**9
        self._zones = zones_used(evidence)
        self._offsets = sorted({0, *(zone.offset(self._last) for zone in self._zones)})

    def look(self, piece: Piece, writer: int | None) -> Iterator[Sighting]:
        if piece.header:
            yield from self._in_header(piece, piece.header, writer)
        if text := next((text for text in self._times_in(piece.data) if not self._was_given(text)), None):
            yield Sighting("timestamp", f"the time of the run, {text.decode()!r}", _TEXT_FIX)
        for word in self._zone_words:
            is_plausible = b"/" in word or is_text(piece.data) or text
            if (
                is_plausible
                and any(True for _ in self._zone_mentions(piece.data, word))
                and not self._sources.hold(word)
            ):
                yield Sighting("timezone", f"the time zone, {word.decode()!r}", _ZONE_FIX)

    def _in_header(self, piece: Piece, header: Header, writer: int | None) -> Iterator[Sighting]:
        instant = header.mtime
        if header.local_time is not None:
            instant = self._instant_of(header.local_time, piece.names[-1]) if instant is None else instant
            if instant is not None and self._is_local(header.local_time - instant, writer) and self._is_new(header):
                yield Sighting("timezone", "local times, as zip files do", _ZONE_FIX)
        if instant is None or instant == self._source_date:
            return
        is_of_run = self._first - _SLACK <= instant <= self._last + _SLACK
        if (is_of_run or not self._checkout_times.isdisjoint(range(instant - 1, instant + 2))) and self._is_new(header):
            what = f"a file's modification time, {datetime.fromtimestamp(instant, UTC):%F %T} UTC"
            yield Sighting("timestamp", f"{what}, in a {header.format} header", _HEADER_FIXES[header.format])

    def _is_new(self, header: Header) -> bool:
        return header not in self._sources.headers

    def _instant_of(self, local_time: int, member: str) -> int | None:
        """The moment that a time with no zone stands for: that of the member's file, or of the run."""
        for status in self._files.get(os.path.basename(member.rstrip("/")), ()):
            offset = local_time - int(status.st_mtime)
            if abs(offset) <= _WIDEST_OFFSET + _SLACK and (offset + _SLACK) % _ZONE_STEP <= 2 * _SLACK:
                return int(status.st_mtime)
        instants = (local_time - offset for offset in self._offsets)
        return next((instant for instant in instants if self._first - _SLACK <= instant <= self._last + _SLACK), None)

    def _is_local(self, offset: int, writer: int | None) -> bool:
        return abs(offset) > _SLACK or any(writer in processes for processes in self._zones.values())

    def _times_in(self, data: bytes) -> Iterator[bytes]:
        for common, dates in self._dates.items():
            # One search for what the forms share rules most of them out.
            if common in data:
                yield from (date for date in dates if any(True for _ in whole_words(data, date, DIGITS)))
        for date in self._compact_dates:
            starts = (at for at in occurrences(data, date) if not data[at - 1 : at].isdigit())
            if any(_COMPACT_DATE_END.match(data, at + len(date)) for at in starts):
                yield date
        for hour in self._hours:
            found = filter(None, (_TIME_OF_DAY.match(data, at) for at in occurrences(data, hour)))
            yield from (time[0] for time in found if self._is_time_of_run(*map(int, time.groups())))
        for start in {b"%d" % (second // 10**5) for second in (self._first, self._last)}:
            found = filter(None, (_EPOCH.match(data, at) for at in occurrences(data, start)))
            yield from (number[0] for number in found if self._first <= int(number[1]) <= self._last)

    def _is_time_of_run(self, hour: int, minute: int, second: int) -> bool:
        time = hour * 3600 + minute * 60 + second
        return any((time - offset - self._first) % DAY <= self._last - self._first for offset in self._offsets)

    def _was_given(self, text: bytes) -> bool:
        """A date that an input holds is the input's, unless some process formatted the present time."""
        if self._read_the_clock:
            return False
        return text in self._source_date_texts or self._sources.hold(text, system_too=True)

    @cached_property
    def _read_the_clock(self) -> bool:
        return self._source_date is None and any(reason == "clock" for reason, _, _ in self._evidence.run.obstacles)

    @cached_property
    def _moments(self) -> list[datetime]:
        """One in each hour of the run, on each clock that it used."""
        seconds = [*range(self._first, self._last, 3600)[:48], self._last]
        return [datetime.fromtimestamp(second + offset, UTC) for second in seconds for offset in self._offsets]

    @cached_property
    def _dates(self) -> dict[bytes, list[bytes]]:
        dates: dict[bytes, list[bytes]] = defaultdict(list)
        for text in dict.fromkeys(text for moment in self._moments for text in _date_texts(moment)):
            year = re.search(rb"\d{4}", text)
            dates[year[0] if year else text].append(text)
        return dates

    @cached_property
    def _compact_dates(self) -> set[bytes]:
        return {f"{moment:%Y%m%d}".encode() for moment in self._moments}

    @cached_property
    def _hours(self) -> set[bytes]:
        return {f"{moment:%H}:".encode() for moment in self._moments}

    @cached_property
    def _source_date(self) -> int | None:
        evidence = self._evidence
        given = f"SOURCE_DATE_EPOCH={evidence.action.env.get('SOURCE_DATE_EPOCH')}"
        words = "\0".join([*(word for process in evidence.run.processes for word in process.argv), given])
        found = re.search(r"SOURCE_DATE_EPOCH=(\d{1,10})\b", words, re.ASCII)
        return int(found[1]) if found else None

    @cached_property
    def _source_date_texts(self) -> set[bytes]:
        if self._source_date is None:
            return set()
        moments = [datetime.fromtimestamp(self._source_date + offset, UTC) for offset in self._offsets]
        others = {f"{moment:{form}}".encode() for moment in moments for form in ("%Y%m%d", "%T")}
        return {b"%d" % self._source_date, *others, *(text for moment in moments for text in _date_texts(moment))}

    @cached_property
    def _files(self) -> dict[str, list[os.stat_result]]:
        """By name, the files and folders outside the system that the command used."""
        evidence = self._evidence
        files = defaultdict(list)
        for path in (*evidence.run.before, *(output.path for output in evidence.run.pathset.outputs)):
            if not evidence.places.system_folder(path) and os.path.lexists(place := evidence.on_disk(path)):
                files[os.path.basename(path)].append(os.lstat(place))
        return files

    @cached_property
    def _checkout_times(self) -> set[int]:
        """gzip removes its input, and gives the output its time."""
        statuses = (status for statuses in self._files.values() for status in statuses)
        before = (state for state in self._evidence.run.before.values() if state.mtime_ns)
        return {int(status.st_mtime) for status in statuses if is_dated_by_writing(status)} | {
            state.mtime_ns // 10**9 for state in before if abs(state.ctime_ns - state.mtime_ns) < DAY * 10**9
        }

    @cached_property
    def _zone_words(self) -> list[bytes]:
        return list(dict.fromkeys(os.fsencode(word) for zone in self._zones for word in self._words_for(zone) if word))

    def _words_for(self, zone: Zone) -> Iterator[str]:
        moment = datetime.fromtimestamp(self._last, zone.rules)
        # Much text says UTC whatever the zone is, but `date` means it.
        if zone.offset(self._last) or any("date" in self._evidence.lineage.names(i) for i in self._zones[zone]):
            yield from (moment.tzname() or "", f"{moment:%z}", moment.isoformat()[-6:])
        if zone.name != MACHINE_ZONE and "/" in zone.name:
            yield zone.name

    @staticmethod
    def _zone_mentions(data: bytes, word: bytes) -> Iterator[int]:
        if not word.startswith((b"+", b"-")):
            return whole_words(data, word)
        return (at for at in occurrences(data, word) if not data[at + len(word) : at + len(word) + 1].isdigit())


def _date_texts(moment: datetime) -> Iterator[bytes]:
    month = _MONTHS[moment.month - 1]
    parts = {"Y": moment.year, "y": moment.year % 100, "m": moment.month, "d": moment.day}
    return (form.format(month=month, mon=month[:3], **parts).encode() for form in _DATE_FORMS)
