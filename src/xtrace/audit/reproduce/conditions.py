"""The conditions under which a command is run again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self


@dataclass(frozen=True)
class Conditions:
    env: Mapping[str, str]
    umask: int
    workspace: str
    """Where the copy appears."""
    earlier_checkout: bool = False
    hostname: str | None = None
    user_id: int | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    """For a path that the command sees, the file or folder that we put there."""

    def with_env(self, **variables: str | None) -> Self:
        """None removes a variable."""
        merged = {**self.env, **variables}
        return replace(self, env={name: value for name, value in merged.items() if value is not None})


class Variation(NamedTuple):
    factor: str
    detail: str
    """Completes "The output differs with ..."."""
    apply: Callable[[Conditions], Conditions]


class Unavailable(Exception):
    """A factor cannot be varied on this machine, for the reason given."""
