"""Given moments, such as the mtimes of inputs, in the spellings that outputs have for them."""

import re
import struct
from collections.abc import Collection, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cached_property

from xtrace.evidence.detectors.times import date_texts
from xtrace.evidence.pieces import Piece
from xtrace.evidence.run_clock import DAY
from xtrace.evidence.words import is_text
from xtrace.trace.native import TextSet

_SECOND = 10**9
_NUMBER = re.compile(rb"[0-9]{9,}")
_TIME_OF_DAY = re.compile(rb":(?<=([0-2][0-9]):)([0-5][0-9])(?::([0-5][0-9]))?")
_ZONE_STEP, _WIDEST_OFFSET, _ZIP_ROUNDING = 900, 14 * 3600, 2
# A smaller number of seconds is no rare text or byte sequence.
_EARLIEST = 10**8
# A few binary bytes may pass for text.
_SHORT = 1 << 16


class InstantDetector:
    """Finds which of some moments a piece holds. Where it cannot tell, it reports the moment as found."""

    def __init__(self, moments_ns: Collection[int], offsets: Sequence[int]) -> None:
        """`offsets` are those of the time zones that the moments may be written in."""
        self._moments_ns, self._offsets = moments_ns, offsets
        self._seconds = {moment // _SECOND for moment in moments_ns}
        self._searchable = {second for second in self._seconds if _EARLIEST <= second < 1 << 32}

    def as_numbers(self, piece: Piece) -> Iterator[int]:
        """The seconds that stand in a header, or as a decimal, hexadecimal or binary number."""
        data, header = piece.data, piece.header
        yield from self._seconds - self._searchable
        if header and header.mtime is not None:
            yield from self._searchable & {header.mtime, header.mtime - 1}
        elif header and header.local_time is not None:
            yield from (second for second in self._searchable if _is_local_time_of(header.local_time, second))
        found = self._spellings.found_in(data)
        for number in set(_NUMBER.findall(data)) if not self._decimal.isdisjoint(found) else ():
            # It may be in smaller units, or have been rounded up.
            yield from self._searchable & {int(number[:size]) - up for size in (9, 10) for up in (0, 1)}
        yield from (second for text in found for second in self._hexadecimal.get(text, ()))
        binary = [second for text in found for second in self._binary.get(text, ())]
        yield from () if binary and len(data) > _SHORT and is_text(data) else binary

    def as_dates(self, piece: Piece) -> Iterator[int]:
        """The seconds whose date or time of day is written out."""
        data = piece.data
        for year, dates in self._dates.items():
            if year in data:
                yield from (second for date, seconds in dates.items() if date in data for second in seconds)
        for hours, minutes, seconds in set(_TIME_OF_DAY.findall(data)):
            of_day = int(hours) * 3600 + int(minutes) * 60
            for exact, second in self._minutes.get(of_day, ()):
                if not seconds or 0 <= int(seconds) - exact <= 1:
                    yield second

    @cached_property
    def _spellings(self) -> TextSet:
        return TextSet([*self._decimal, *self._hexadecimal, *self._binary])

    @cached_property
    def _decimal(self) -> set[bytes]:
        return {b"%d" % (second + up) for second in self._searchable for up in (0, 1)}

    @cached_property
    def _hexadecimal(self) -> dict[bytes, set[int]]:
        millis = [(b"%x" % (ns // 10**6 >> 4), ns // _SECOND) for ns in self._moments_ns if ns >= _EARLIEST * _SECOND]
        return _by_text([*((b"%x" % second, second) for second in self._searchable), *millis])

    @cached_property
    def _binary(self) -> dict[bytes, set[int]]:
        spellings = [(struct.pack(form, second), second) for second in self._searchable for form in ("<I", ">I")]
        for ns in self._moments_ns:
            if (second := ns // _SECOND) in self._searchable:
                # The low bytes of the finer forms depend on rounding, and are left out.
                wide = (struct.pack("<q", ns)[3:], struct.pack("<q", ns // 10**6), struct.pack("<d", ns / _SECOND)[3:])
                spellings += [(text[::step], second) for text in wide for step in (1, -1)]
        return _by_text(spellings)

    @cached_property
    def _dates(self) -> dict[bytes, dict[bytes, list[int]]]:
        """The seconds that each spelling of a date stands for, grouped by year, since one search for that rules out
        most.
        """
        days: dict[int, list[int]] = {}
        for second in self._searchable:
            for offset in self._offsets:
                days.setdefault((second + offset) // DAY, []).append(second)
        dates: dict[bytes, dict[bytes, list[int]]] = {}
        for day, seconds in days.items():
            moment = datetime.fromtimestamp(day * DAY, UTC)
            for text in (*date_texts(moment), f"{moment:%Y%m%d}".encode()):
                dates.setdefault(b"%d" % moment.year, {}).setdefault(text, []).extend(seconds)
        return dates

    @cached_property
    def _minutes(self) -> dict[int, list[tuple[int, int]]]:
        """The moments in each minute of the day (given in seconds), each with its second within that minute."""
        minutes: dict[int, list[tuple[int, int]]] = {}
        for second in self._searchable:
            for offset in self._offsets:
                of_day = (second + offset) % DAY
                minutes.setdefault(of_day - of_day % 60, []).append((of_day % 60, second))
        return minutes


def _by_text(spellings: Iterable[tuple[bytes, int]]) -> dict[bytes, set[int]]:
    seconds: dict[bytes, set[int]] = {}
    for text, second in spellings:
        seconds.setdefault(text, set()).add(second)
    return seconds


def _is_local_time_of(local_time: int, second: int) -> bool:
    offset = local_time - second
    return abs(offset) <= _WIDEST_OFFSET + _ZIP_ROUNDING and (offset + _ZIP_ROUNDING) % _ZONE_STEP <= 2 * _ZIP_ROUNDING
