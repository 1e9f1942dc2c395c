"""A step's life. A build's supervisor holds each program as it starts and as it ends, and asks about it here."""

import os
import tempfile
from typing import BinaryIO

from xtrace.build.choice import choose
from xtrace.build.request import StepAnswer, StepVerdict
from xtrace.build.step_cache import StepCache
from xtrace.driver import caches
from xtrace.driver.call import Call
from xtrace.driver.messages import describe
from xtrace.record.summary_file import SummaryFile


def create_summary_file(call: Call) -> BinaryIO | None:
    """It lies beside the store, since /tmp may be held in memory. Without one, the summaries stay in the log."""
    try:
        file = tempfile.TemporaryFile(dir=call.settings.dir)  # noqa: SIM115
    except OSError:
        return None
    call.later(file.close)
    status = os.fstat(file.fileno())
    call.state.summary_file = status.st_dev, status.st_ino
    return file


def step_start(call: Call) -> StepAnswer:
    """Decide whether the program is a step. If so, look it up, and replay a hit."""
    step = call.request.step
    assert step
    if (verdict := choose(step)) not in (StepVerdict.RUN, StepVerdict.LEAF):
        call.log(f"{step.program} is not worth being a step")
        return StepAnswer(verdict)
    answer = _step_cache(call).start(step, verdict, call.request.is_waiting)
    if answer.spool:
        call.later(answer.spool.close)
    return _with_summary_on_disk(call, answer)


def step_end(call: Call) -> StepAnswer:
    """Record the step from its part of the log, and store it."""
    step, log = call.request.step, call.request.log
    assert step and log
    try:
        answer = _step_cache(call).end(step, log, keep_events=call.options.trace is not None)
    except Exception as error:
        caches.warnings.append(f"a step was not stored: {describe(error)}")
        return StepAnswer(StepVerdict.DONE)
    return _with_summary_on_disk(call, answer)


def _with_summary_on_disk(call: Call, answer: StepAnswer) -> StepAnswer:
    if call.request.summary_descriptor is None:
        return answer
    file = SummaryFile(call.request.pid, call.request.summary_descriptor, *call.state.summary_file)
    return answer._replace(record=file.add(answer.record))


def _step_cache(call: Call) -> StepCache:
    cache = caches.open_cache(call.settings)
    return StepCache(cache, call.context(), caches.take_warnings, call.log, call.priming())
