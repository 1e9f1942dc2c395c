"""What a pathset pins of the loader's cache."""

from pathlib import Path

from xtrace import Action
from xtrace.lookup.candidate import Candidate, variable_filters
from xtrace.lookup.key.searches import with_libraries_sought
from xtrace.model.context import Context
from xtrace.model.digest import digest_bytes
from xtrace.model.pathset import Entry, Kind, Pathset
from xtrace.model.variables import LOADER_CACHE


def test_only_the_rows_of_libraries_among_the_entries_count():
    entries = [Entry(LOADER_CACHE, Kind.READ), Entry("/none/libc.so.6", Kind.MISS), Entry("/x/libm.so.6/a", Kind.MISS)]
    candidate = Candidate.of(entries, filters=variable_filters(Pathset(variables=(), searches=(LOADER_CACHE,))))
    pins = [f"100644  {digest_bytes(Path(LOADER_CACHE).read_bytes())}", "ENOENT", "ENOENT"]
    narrowed, *others = with_libraries_sought(candidate, pins, Context.of(Action(["true"])))
    assert "/libc.so.6'" in narrowed
    assert "libm.so" not in narrowed
    assert others == pins[1:]
