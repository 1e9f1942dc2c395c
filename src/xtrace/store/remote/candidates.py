"""The candidates under one key, kept so that they spread whether or not the server lets a value be replaced.

They lie in numbered slots, each an entry of the action cache. Slot 0 holds the whole list, and is rewritten at each
addition. A server that keeps the first value of a key ignores that, so each later addition also goes into a free slot.
A reader asks for slots 0 and 1 together, and for more only if slot 0 lacks what slot 1 holds.

A writer cannot tell the two kinds of server apart by reading back: a server may replace its own copy of a value and
not that of the store behind it. So the further slots are always written.
"""

from collections.abc import Sequence

CANDIDATES_PER_KEY = 64
# Each range is one round trip.
_SLOT_RANGES = (range(2), range(2, 8), range(8, 24), range(24, CANDIDATES_PER_KEY))


class CandidateSlots:
    """What has been read of one key's slots."""

    def __init__(self) -> None:
        self.taken: dict[int, list[bytes]] = {}
        """The values in each slot that is in use, newest first."""
        self._ranges_read = 0

    def next_to_read(self) -> Sequence[int]:
        """The slots to ask for and put in `taken`. Empty once all candidates are known."""
        if self._ranges_read == len(_SLOT_RANGES):
            return ()
        slots = _SLOT_RANGES[self._ranges_read]
        # With gaps, the number of values says how far the slots go.
        may_go_on = slots.start - 1 in self.taken or (1 in self.taken and len(self.values) >= slots.start)
        if slots.start and (self._is_list_current() or not may_go_on):
            return ()
        self._ranges_read += 1
        return slots

    @property
    def values(self) -> list[bytes]:
        """The candidates in all slots, newest first."""
        listed = self.taken.get(0, [])
        if self._is_list_current():
            return listed
        later = [
            value for slot in sorted(self.taken, reverse=True) for value in self.taken[slot] if value not in listed
        ]
        return list(dict.fromkeys(later + listed))[:CANDIDATES_PER_KEY]

    def free_slot(self) -> int | None:
        """Where an addition goes besides slot 0. None if slot 0 is still free, or no other is."""
        if 0 not in self.taken:
            return None
        # If the list is current, the later slots were not read. There are fewer of them than values.
        first = len(self.values) if self._is_list_current() else 1
        return next((slot for slot in range(first, CANDIDATES_PER_KEY) if slot not in self.taken), None)

    def _is_list_current(self) -> bool:
        """Has slot 0 been replaced since slot 1 was written? From a full list, those values may have dropped out."""
        listed, second = self.taken.get(0, []), self.taken.get(1)
        return bool(second and (set(second) <= set(listed) or len(listed) == CANDIDATES_PER_KEY))
