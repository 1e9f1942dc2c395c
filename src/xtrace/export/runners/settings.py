"""Settings for Turborepo and Nx: for each of the workspace's settings files, what to merge into it."""

import json
import os
from collections.abc import Iterator
from typing import Any, BinaryIO

from xtrace.audit.runners.mismatches import Comparison
from xtrace.audit.runners.packages import PackageRunner, Settings
from xtrace.audit.runners.task import Additions, Task, Treatment
from xtrace.export.request import ExportRequest
from xtrace.export.runners.compared import compare_tasks
from xtrace.export.runners.input_globs import InputGlobs
from xtrace.model.paths import is_within


def write_turbo(request: ExportRequest, file: BinaryIO) -> None:
    _write(request, file, "turbo")


def write_nx(request: ExportRequest, file: BinaryIO) -> None:
    _write(request, file, "nx")


def _write(request: ExportRequest, file: BinaryIO, tool: str) -> None:
    files: dict[str, Any] = {}
    for comparison in compare_tasks(request, tool):
        runner = comparison.runner
        assert isinstance(runner, PackageRunner)
        for task in sorted(comparison.usages, key=lambda task: task.name):
            patch = runner.patch(task, _settings(comparison, runner, task))
            _merge(files, {os.path.relpath(task.settings_file, runner.root): patch})
            for limit in _inexpressible(comparison, task):
                request.warn(f"{task.name} {limit}, which {tool}'s settings cannot express")
    file.write(f"{json.dumps(files, indent=2)}\n".encode())


def _settings(comparison: Comparison, runner: PackageRunner[Any], task: Task) -> Settings:
    globs = InputGlobs(comparison, task)
    variables = comparison.unhashed_variables(task).items()
    additions = Additions(
        inputs=sorted(comparison.sources(task)),
        missed=sorted(globs.missed),
        generated=comparison.generated(task),
        outputs=comparison.output_tops(task, comparison.unrestored(task)[0]),
        variables=[name for name, (use, how) in variables if use.is_in_output or how is not Treatment.PASSED_THROUGH],
    )
    return runner.derived(task, globs.all(), additions)


def _inexpressible(comparison: Comparison, task: Task) -> Iterator[str]:
    root, places = comparison.runner.root, comparison.runner.audited.places
    rooted, elsewhere = comparison.runner.audited.roots.rooted, comparison.usages[task].elsewhere
    if f"{root}/.git/HEAD" in elsewhere:
        yield "asked git about the checkout"
    made = {*comparison.runner.audited.run.temporaries, *comparison.runner.audited.run.effects}
    for path in elsewhere:
        is_tools = places.system_folder(path) or path.startswith(f"{places.home}/.") or "/node_modules/" in path
        if not is_tools and not is_within(path, root) and rooted(path) not in made and os.path.exists(path):
            yield f"read {path} outside the workspace"
            return


def _merge(into: dict[str, Any], patch: dict[str, Any]) -> None:
    """Merge a patch into settings. If a task ran twice, its lists are joined, and only shared exclusions are kept."""
    for key, value in patch.items():
        if key not in into:
            into[key] = value
        elif isinstance(value, dict):
            _merge(into[key], value)
        else:
            kept = [each for each in into[key] if each in value or not str(each).startswith("!")]
            into[key] = kept + [each for each in value if each not in kept and not str(each).startswith("!")]
