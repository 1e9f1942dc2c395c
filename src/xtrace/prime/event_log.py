"""The primer's event log: a file that it appends to, and that the server reads at the build's end."""

import json
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from xtrace.model.digest import Digest
from xtrace.prime.outcomes import ActionOutcome, ActionStatus


@dataclass
class PrimerReport:
    """What the primer did in one build, as read from its event log."""

    generated: int = 0
    outcomes: dict[str, ActionOutcome] = field(default_factory=dict)
    """The latest for each action."""
    warnings: list[str] = field(default_factory=list)

    @property
    def stored(self) -> set[Digest]:
        return {outcome.strong for outcome in self.outcomes.values() if outcome.status == ActionStatus.STORED}

    def summary(self, hits: Collection[Digest | None]) -> dict[str, object]:
        """The counts for `--result`. Each action is skipped, used or wasted."""
        outcomes = self.outcomes.values()
        statuses = Counter(outcome.status for outcome in outcomes)
        statuses[ActionStatus.NOT_REACHED] = self.generated - len(outcomes)
        used = sum(outcome.status == ActionStatus.STORED and outcome.strong in hits for outcome in outcomes)
        return {
            "generated": self.generated,
            "resolved": sum(count for status, count in statuses.items() if status.is_resolved),
            "skipped": {
                status.value: statuses[status] for status in ActionStatus if statuses[status] and not status.has_run
            },
            "used": used,
            "wasted": statuses[ActionStatus.STARTED] + statuses[ActionStatus.STORED] - used,
            "remote": sum(outcome.status == ActionStatus.STORED and outcome.is_remote for outcome in outcomes),
        }


class EventLog:
    """Appends the primer's events to its log."""

    def __init__(self, path: str) -> None:
        self._path = path

    def note_plan(self, size: int) -> None:
        self._append("plan", size)

    def note_outcome(self, action: str, outcome: ActionOutcome) -> None:
        self._append("outcome", action, *outcome)

    def note_warning(self, message: str) -> None:
        self._append("warning", message)

    def read(self) -> PrimerReport:
        report = PrimerReport()
        with suppress(OSError, ValueError), open(self._path, "rb") as file:
            for line in file:
                match json.loads(line):
                    case ["plan", size]:
                        report.generated = size
                    case ["outcome", action, status, *rest]:
                        report.outcomes[action] = ActionOutcome(ActionStatus(status), *rest)
                    case ["warning", message]:
                        report.warnings.append(message)
        return report

    def _append(self, *fields: object) -> None:
        with suppress(OSError), open(self._path, "ab", buffering=0) as file:
            file.write(json.dumps(fields).encode() + b"\n")
