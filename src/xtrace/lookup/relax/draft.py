"""A stored pathset in the making, from which confirmed circumstances are taken out one kind at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypeAlias

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.key.facts import Facts
from xtrace.model.pathset import Entry

IsIrrelevant: TypeAlias = Callable[[str], bool]
"""Whether the circumstance of this name, such as `time ${ROOT}/a.c`, is known not to matter."""


@dataclass
class CandidateBuilder:
    """The parts of a Candidate, in a form that can be changed."""

    entries: dict[str, Entry]
    filters: set[str]
    facts: Facts

    @classmethod
    def of(cls, candidate: Candidate) -> Self:
        return cls({entry.path: entry for entry in candidate.entries}, set(candidate.filters), candidate.facts)

    def candidate(self) -> Candidate:
        return Candidate.of(self.entries.values(), self.facts, filters=self.filters)
