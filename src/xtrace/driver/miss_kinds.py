"""The few kinds that misses are counted by. A miss's reason is a sentence that names the very file or variable."""

import re
from enum import StrEnum
from typing import Self


class MissKind(StrEnum):
    """Why a command ran although it could be stored. A reason is of the first kind whose pattern fits its start."""

    description: str
    pattern: str

    def __new__(cls, value: str, description: str, pattern: str) -> Self:
        member = str.__new__(cls, value)
        member._value_, member.description, member.pattern = value, description, pattern
        return member

    NEW = "new", "a new command line, or new settings", r"nothing is stored|argument \d|the .* changed from "
    VARIABLE = "variable", "a variable changed", r"the variable |no file differs|where PATH leads|whether TMPDIR"
    LOCATION = "location", "the checkout is elsewhere", r"the stored run depends on where|the checkout is elsewhere"
    FILE = "file", "a file changed", r"[/$]|a stored run used the same files|a search in the folders|the declared input"
    STREAMS = "streams", "the standard streams or limits changed", r"stdin |stdout |a resource limit|its output cannot"
    UNCONFIRMED = "unconfirmed", "a second run had to confirm the result", r"ran again to confirm|two runs with the"
    REMOVED = "removed", "the result had been removed from the cache", r".* has been removed from the cache"
    REQUESTED = "requested", "--verify or --recache asked for a run", r"verified: |--recache|the rerun differs"
    FASTER = "faster", "running it is faster than looking it up", r"it was run untraced"
    OTHER = "other", "another cause", r""


def kind_of_miss(reason: str) -> MissKind:
    return next(kind for kind in MissKind if re.match(kind.pattern, reason))
