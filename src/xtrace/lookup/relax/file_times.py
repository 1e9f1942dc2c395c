"""The mtimes of stamped inputs. Once a file's time has differed between two runs that agreed, only its order counts."""

from dataclasses import replace
from stat import S_ISREG

from xtrace.evidence.dependence import search_result
from xtrace.lookup.candidate import ANY_TIME, EXACT_ORDER, SAME_MONTH
from xtrace.lookup.observe.identity import SYSTEM_FOLDERS
from xtrace.lookup.relax.draft import CandidateBuilder, IsIrrelevant
from xtrace.lookup.result import Result
from xtrace.model.months import months_at
from xtrace.model.pathset import Entry, Kind
from xtrace.record.run import Obtained, Run

_SECOND = 10**9
_BYTES_HASHED = 256 << 20


class FileTimes:
    """The stamped inputs of one run whose times may be set free."""

    def __init__(self, run: Run, result: Result) -> None:
        self._run, self._seconds = run, dict[str, int]()
        self._unread: set[str] = set()
        if any(output.times for output in result.outputs):  # Such a time may have been worked out from an input's.
            return
        outputs, room = {output.path for output in result.outputs}, _BYTES_HASHED
        for path, kind, stamped in run.pathset.entries:
            if stamped and not path.startswith(SYSTEM_FOLDERS) and (state := run.before.get(path)):
                is_unread = S_ISREG(state.mode) and kind != Kind.READ
                if path in outputs or (is_unread and state.size > room):
                    continue
                self._seconds[path] = state.mtime_ns // _SECOND
                if is_unread:
                    self._unread.add(path)
                    room -= state.size

    def conditions(self) -> dict[str, str]:
        return {f"time {path}": str(second) for path, second in self._seconds.items()}

    def relax(self, draft: CandidateBuilder, allows: IsIrrelevant, *, for_comparison: bool) -> None:
        """Pin only the order of the times that are allowed to go free.

        `for_comparison` is for finding runs with the same inputs. Such a pathset is never served.
        """
        free = {path for path in self._seconds if path in draft.entries and allows(f"time {path}")}
        if free and not for_comparison:
            searched = self._search_for(free)
            free -= {entry.path for entry in searched.pathset.entries if entry.stamped}
            # A year alone may be there by chance, so it pins no more than the month.
            years = searched.obtained.years_shown
            dated = (path for path in free if any(y in years for y, _ in months_at(self._seconds[path] * _SECOND)))
            draft.filters.update(SAME_MONTH + path for path in dated)
        for path in free:
            # To a tool that only stats a file, the time stands for the content.
            kind = Kind.READ if path in self._unread else draft.entries[path].kind
            draft.entries[path] = Entry(path, kind, stamped=not for_comparison)
        if free and not for_comparison:
            draft.filters.update(ANY_TIME + path for path in free)
            draft.filters.update([EXACT_ORDER] if self._run.compares_times else [])

    def _search_for(self, paths: set[str]) -> Run:
        """Search the result for these files' times.

        Two runs on one day agree on a file's date, so a find in the result outranks their agreement.
        """
        pathset = replace(self._run.pathset, entries=tuple(Entry(path, Kind.PROBE) for path in sorted(paths)))
        search_result(searched := replace(self._run, pathset=pathset, obtained=Obtained(timed_inputs=sorted(paths))))
        return searched
