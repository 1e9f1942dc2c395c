"""Why a run is not stored."""


class Refusal(Exception):
    """`reason` is a row of the recorder's table of reasons."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason = reason
