"""The exceptions by which storing a run is given up."""

from xtrace.model.reasons import Reason


class NotStorable(Exception):
    """Raised when a run cannot be stored. Its text is the reason and a detail."""

    def __init__(self, reason: Reason | str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason


class UnknownOldListing(NotStorable):
    """The old members of a folder that the run listed are in doubt, since it was not listed before the run."""
