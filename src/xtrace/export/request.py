"""What the writer of each export format is given."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO

from xtrace.export.depfiles.consumer import Consumer
from xtrace.history.entry import RunResult
from xtrace.model.paths import is_kernel_path
from xtrace.model.pathset import Entry, OutputKind
from xtrace.model.timeline import Timeline
from xtrace.record.run import Run


@dataclass(frozen=True)
class ExportRequest:
    """What the writer of a format is given: the run, where the export goes, and the options."""

    run: Run
    ended_ns: int
    """When the disk was as the command left it. For a hit that is later than the end of the run that it replays."""
    warn: Callable[[str], None]
    store_folder: str
    environment: Mapping[str, str]
    """That of whoever asks for the export. A recorded run has none."""
    destination: str | None = None
    """The real path that the export goes to. None for a stream."""
    beside: Sequence[str] = ()
    """The other files that xtrace writes after the command."""
    consumer: Consumer | None = None
    targets: Sequence[str] = ()
    """The targets of a depfile, if the user names them."""
    variables: Sequence[str] = ()
    """NAME or NAME=VALUE, for an action's environment."""
    is_from_file: bool = False
    """The run was loaded from a trace file, so the programs that it names must not be started."""
    absolute: bool = False
    null: bool = False
    spool: Callable[[], BinaryIO | None] = field(default=lambda: None)
    """What the command printed, if that was kept."""
    timeline: Callable[[], Timeline] = field(default=lambda: Timeline((), (), ()))
    """Only `xtrace export` gives it. For a build it has every step, with those that a hit covered."""
    result: RunResult = field(default_factory=RunResult)
    """How the cache treated the run, if the history knows."""


def file_entries(run: Run) -> Iterator[Entry]:
    """The entries with absolute paths, less those that the kernel makes up."""
    absolute = run.context.roots.absolute
    entries = (Entry(absolute(path), kind, stamped) for path, kind, stamped in run.pathset.entries)
    return (entry for entry in entries if not is_kernel_path(entry.path))


def file_outputs(run: Run) -> dict[str, OutputKind]:
    """The kind of each of a run's outputs, by absolute path."""
    return {run.context.roots.absolute(path): kind for path, kind in run.pathset.outputs}
