"""Where a remote store is, and what it takes to be let in."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remote:
    url: str
