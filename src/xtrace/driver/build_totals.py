"""The end of a cached command: it or its steps are counted, and a build's steps are kept and summed up."""

import os
from contextlib import suppress
from dataclasses import replace
from typing import Any

from xtrace.build import archive
from xtrace.build.record import BuildRecord, Counts
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.messages import describe, message_line
from xtrace.driver.output.destination import ReplyStreams
from xtrace.driver.statistics import add_later
from xtrace.history.entry import HistoryEntry
from xtrace.lookup.outcomes import Hit
from xtrace.record.run import Run
from xtrace.server.wire import Finish
from xtrace.store.protocol import Store, StoreError
from xtrace.trace.events import Trace


class BuildTotals:
    """Adds what a command gained to its history entry. A build that started no step counts as one step itself."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._build: BuildRecord | None = None

    def of_hit(self, entry: HistoryEntry, hit: Hit) -> HistoryEntry:
        total, steps_ns = 0, 0
        if self._call.is_build:
            with suppress(StoreError):
                total, steps_ns = archive.inner_totals(self._store, hit.strong)
            entry = _with(entry, steps=Counts(total or 1, total or 1)._asdict())
        if entry.result.outcome != "hit":
            return entry
        saved_ns = max(0, max(steps_ns, hit.duration_ns) - (entry.ended_ns - entry.started_ns))
        return _with(entry, remote_hits=(total or 1) * hit.is_remote, saved_ns=saved_ns)

    def of_run(self, entry: HistoryEntry, trace: Trace, run: Run) -> HistoryEntry:
        call = self._call
        if not call.is_build or not (call.settings.cache or call.options.result):
            return entry
        if call.settings.sandboxed or not call.settings.cache:
            return _with(entry, steps=Counts(1, 0)._asdict())
        if trace.steps is None and not call.request.in_build:
            call.warn("steps are cached only where xtrace itself can use ptrace (see `xtrace doctor`)")
        build = BuildRecord.of_summaries(trace.steps or (), call.configuration.roots)
        call.warnings += dict.fromkeys(warning for step in build.steps for warning in step.warnings)
        entry, build = self._with_priming(entry, build)
        try:
            build = archive.with_covered_counted(self._store, build)
            self._keep(entry, build)
        except StoreError as error:
            if not call.warnings and not caches.warnings:
                call.warn(f"the list of this build's steps was not kept: {error}")
        if build.steps:
            from xtrace.driver.speculation.learning import learn_later

            learn_later(call, run, entry.result.strong, build)
        self._build = build
        counts = build.counts if build.steps else Counts(1, 0)
        return _with(entry, steps=counts._asdict(), remote_hits=build.remote_hits, saved_ns=build.saved_ns)

    def report(self, entry: HistoryEntry, finish: Finish) -> None:
        """Count the outcome, and print a build's closing line. Call this once the entry is in the history."""
        call = self._call
        if not call.settings.cache or entry.result.outcome == "traced":
            return
        add_later(call, entry, self._build)
        if entry.result.steps and (call.has_terminal or call.is_in_ci) and not call.options.quiet:
            self._announce(entry, finish)

    def _announce(self, entry: HistoryEntry, finish: Finish) -> None:
        call, lines = self._call, [entry.result.gain]
        if self._build and not entry.returncode:  # The error of a build that failed is to be the last thing it says.
            from xtrace.driver.closing_line import cause_lines

            try:
                lines += cause_lines(call, self._store, self._build)
            except Exception as error:  # A build must not fail for want of an explanation.
                call.warn(f"the cause of the misses was not worked out: {describe(error)}")
        first, *rest = map(message_line, lines)
        ReplyStreams(finish).write(2, "".join(f"{line}\n" for line in (first, *rest)).encode())
        if call.is_in_ci and os.path.isabs(path := call.request.env.get("GITHUB_STEP_SUMMARY", "")):
            # Indented, the names of files are not read as Markdown.
            _append(path, f"\n{first}\n" + "\n" * bool(rest) + "".join(f"    {line}\n" for line in rest))

    @property
    def _store(self) -> Store:
        return caches.open_cache(self._call.settings).backing_store

    def _with_priming(self, entry: HistoryEntry, build: BuildRecord) -> tuple[HistoryEntry, BuildRecord]:
        if not (ipc := self._call.priming()):
            return entry, build
        account = ipc.event_log.read()
        self._call.warnings += account.warnings
        stored = account.stored
        steps = [replace(s, is_primed=True) if s.outcome == "hit" and s.strong in stored else s for s in build.steps]
        priming = account.summary(hits={step.strong for step in steps if step.is_primed})
        return _with(entry, priming=priming), replace(build, steps=steps)

    def _keep(self, entry: HistoryEntry, build: BuildRecord) -> None:
        if build.steps and entry.result.strong:
            archive.save_inner(self._store, entry.result.strong, build)
        if build.steps and self._call.settings.history_limit:
            archive.save_run(self._store, entry.id, build)


def _with(entry: HistoryEntry, **fields: Any) -> HistoryEntry:
    return entry._replace(result=entry.result._replace(**fields))


def _append(path: str, text: str) -> None:
    # The runner makes the file, and a job does not fail for want of a summary.
    with suppress(OSError), open(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK), "wb") as file:
        file.write(text.encode())
