"""The runners of an exported run, asked for their tasks."""

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.runners.find import RUNNERS, find_runners
from xtrace.audit.runners.mismatches import Comparison
from xtrace.export.request import ExportRequest
from xtrace.model.errors import XtraceError


def compare_tasks(request: ExportRequest, tool: str) -> list[Comparison]:
    """A comparison for each time that the command ran the tool. Warns of the tasks that were not seen to run."""
    runners = [runner for runner in find_runners(AuditedRun(request.run)) if runner.tool == tool]
    if not runners:
        example = next(kind.example for kind in RUNNERS if kind.tool == tool)
        raise XtraceError(f"no {tool} ran tasks in this run; record one with `xtrace --no-cache -- {example}`")
    if request.is_from_file or "sandbox" in request.run.context.salt:
        raise XtraceError(f"--format {tool} starts {tool} again, which it does not for a trace file or a sandboxed run")
    comparisons = []
    for runner in runners:
        try:
            runner.load(request.environment)
        except UnknownGraph as error:
            raise XtraceError(f"the tasks of {tool} are not known: {error}") from None
        comparisons.append(Comparison(runner, request.environment))
        if unseen := sorted({task.name for task in runner.tasks if task.has_work and not task.jobs}):
            request.warn(f"left out, since they were not seen to run: {', '.join(unseen):.500}; {runner.rerun_advice}")
    if request.run.returncode:
        request.warn("the command failed, so its tasks may use more than is exported")
    return comparisons
