"""Turborepo's tasks, from `turbo run --dry=json`."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import pairwise
from typing import Any

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.runners.packages import (
    PackageRunner,
    Settings,
    as_glob,
    condensed,
    glob_test,
    is_plain,
    read_settings,
)
from xtrace.audit.runners.task import Additions, MadeFrom, Task, Treatment, ask_for_json, with_option
from xtrace.model.paths import is_within
from xtrace.trace.events import Process

_SETTINGS_NAMES = ("turbo.json", "turbo.jsonc")
_DEFAULT_INPUTS = "$TURBO_DEFAULT$"
_QUIET = {"TURBO_TELEMETRY_DISABLED": "1", "TURBO_NO_UPDATE_NOTIFIER": "1"}
# The dry run names the framework, but of the variables that turbo infers from it only those that are set.
_FRAMEWORK_VARIABLES = re.compile(r"(?:\w+_)?PUBLIC_|(?:VITE|REACT_APP|VUE_APP|GATSBY|NUXT|NITRO|SANITY_STUDIO)_")


@dataclass(eq=False)
class TurboTask(Task):
    """A script of one package."""

    answer: Mapping[str, Any] = field(default_factory=dict)
    """Its part of the dry run."""

    @property
    def definition(self) -> Mapping[str, Any]:
        definition: Mapping[str, Any] = self.answer["resolvedTaskDefinition"]
        return definition


class Turbo(PackageRunner[TurboTask]):
    """One `turbo run`. A task's key holds the keys of all that it depends on."""

    tool = "turbo"
    workspace_files = _SETTINGS_NAMES
    example = "turbo run build --force"
    rerun_advice = "add --force to turbo's arguments"

    @classmethod
    def recognises(cls, process: Process, audited: AuditedRun, children: Sequence[Process]) -> bool:
        # A global turbo hands over to the workspace's own.
        if not _is_turbo(process) or any(_is_turbo(child) and "daemon" not in child.argv for child in children):
            return False
        if "watch" in process.argv[:3] or any(word.startswith(("--dry", "--graph")) for word in process.argv):
            return False
        # `run` may be left out. Then it shows in the tasks' processes, or in the logs that a hit restores.
        logs = (path for index, _, path in audited.by_op["write"] if index == process.index and path.endswith(".log"))
        return any("run" in each.argv for each in (process, *children)) or any("/.turbo/turbo-" in log for log in logs)

    def _ask_for_tasks(self, env: Mapping[str, str]) -> list[TurboTask]:
        argv = [self.process.executable, *with_option(self.process.argv[1:], "--dry=json")]
        answer = ask_for_json(argv, self.process.cwd, {**env, **_QUIET})
        self.root = self._find_root()
        self._global = answer["globalCacheInputs"]
        self._global_files = {os.path.join(self.root, name) for name in self._global["files"]}
        self._global_files |= {os.path.join(self.root, name) for name in _SETTINGS_NAMES}
        tasks = {each["taskId"]: self._task(each) for each in answer["tasks"]}
        for task in tasks.values():
            task.dependencies = [tasks[name] for name in task.answer["dependencies"] if name in tasks]
        return list(tasks.values())

    def _task(self, answer: Mapping[str, Any]) -> TurboTask:
        folder = os.path.normpath(os.path.join(self.root, answer.get("directory") or "."))
        definition = answer["resolvedTaskDefinition"]
        return TurboTask(
            answer["taskId"],
            folder,
            _settings_file(folder),
            hashed={os.path.normpath(os.path.join(folder, name)) for name in answer["inputs"]},
            restores=glob_test(definition["outputs"] or (), folder),
            is_cached=definition["cache"],
            has_work=answer["command"] != "<NONEXISTENT>",
            jobs=[job for job in self.jobs if job.cwd == folder and ("run", answer["task"]) in pairwise(job.argv)],
            answer=answer,
        )

    def hashes(self, task: TurboTask, path: str) -> bool:
        if path in task.hashed or path in self._global_files or any(path in each.hashed for each in task.upstream):
            return True
        return any(is_within(path, folder) for folder in self._root_dependencies)

    @cached_property
    def _root_dependencies(self) -> list[str]:
        """The workspace's packages that the root package depends on. Their files are in every task's key."""
        folders = [self.root] if self._global.get("hashOfInternalDependencies") else []
        for folder in folders:
            manifest = read_settings(f"{folder}/package.json")
            for name in (*manifest.get("dependencies", ()), *manifest.get("devDependencies", ())):
                places = (os.path.realpath(f"{above}/node_modules/{name}") for above in (folder, self.root))
                folders += [place for place in places if self.is_relevant(place) and place not in folders][:1]
        return folders[1:]

    def hashes_output(self, task: TurboTask, path: str, producer: TurboTask, sources: MadeFrom) -> bool:
        return producer in task.upstream

    def may_leave(self, task: TurboTask, path: str) -> bool:
        return glob_test(task.answer.get("excludedOutputs") or (), task.folder)(path)

    def treatment(self, task: TurboTask, variable: str) -> Treatment:
        def has(key: str, *tasks: TurboTask) -> bool:
            scopes = (self._global, *(each.answer for each in tasks))
            return any(_names(scope["environmentVariables"]["specified"][key] or (), variable) for scope in scopes)

        is_inferred = task.answer.get("framework") and _FRAMEWORK_VARIABLES.match(variable)
        if is_inferred or has("env", task, *(each for each in self.tasks if each in task.upstream)):
            return Treatment.HASHED
        if has("passThroughEnv", task):
            return Treatment.PASSED_THROUGH
        return Treatment.WITHHELD if task.answer["envMode"] == "strict" else Treatment.UNHASHED

    def removable(self, task: TurboTask) -> set[str]:
        always = {f"{task.folder}/{name}" for name in ("package.json", *_SETTINGS_NAMES)}
        return {path for path in task.hashed - always if self.is_relevant(path)}

    def users_of_key(self, task: TurboTask) -> Iterator[TurboTask]:
        return (each for each in self.tasks if each is task or task in each.upstream)

    def extended(self, task: TurboTask, additions: Additions) -> Settings:
        added = [self._relative(task, glob) for glob in condensed(additions.inputs, task)]
        added += [self._relative(task, f"{as_glob(folder)}/*") for folder in additions.listed]
        added += [self._relative(task, f"!{as_glob(path)}") for path in additions.unused if is_plain(path)]
        settings: Settings = {"inputs": [*self._declared_inputs(task), *added]} if added else {}
        return settings | self._other_keys(task, additions)

    def derived(self, task: TurboTask, globs: list[str], additions: Additions) -> Settings:
        kept = {key: list(task.definition.get(key) or ()) for key in ("outputs", "env")}
        # An empty list would mean the whole package.
        inputs = [self._relative(task, each) for each in globs] or ["package.json"]
        return {"inputs": inputs} | kept | self._other_keys(task, additions)

    def _other_keys(self, task: TurboTask, additions: Additions) -> Settings:
        producers = {each.name for each in additions.generated.values() if each not in task.upstream}
        added = {
            "outputs": [self._relative(task, as_glob(path)) for path in additions.outputs],
            "env": additions.variables,
            "dependsOn": sorted(producers),
        }
        return {key: [*(task.definition.get(key) or ()), *values] for key, values in added.items() if values}

    def patch(self, task: TurboTask, settings: Settings) -> dict[str, Any]:
        if task.folder == self.root:
            return {"tasks": {task.name: settings}}
        extends = {} if os.path.exists(task.settings_file) else {"extends": ["//"]}
        return extends | {"tasks": {task.answer["task"]: settings}}

    def _declared_inputs(self, task: TurboTask) -> list[str]:
        """The inputs that a task's settings declare. The dry run will not do, since it leaves $TURBO_DEFAULT$ out."""
        resolved = [each for each in task.definition["inputs"] or () if each != _DEFAULT_INPUTS]
        own, shared = (read_settings(_settings_file(folder)).get("tasks", {}) for folder in (task.folder, self.root))
        name, written = task.answer["task"], []
        for definition in (own.get(name, {}), shared.get(task.name) or shared.get(name, {})):
            written += definition.get("inputs", [])
            if "inputs" in definition and "$TURBO_EXTENDS$" not in definition["inputs"]:
                break
        return [_DEFAULT_INPUTS] * (not resolved or _DEFAULT_INPUTS in written) + resolved

    @staticmethod
    def _relative(task: Task, glob: str) -> str:
        negation = "!" * glob.startswith("!")
        return negation + os.path.relpath(glob.removeprefix("!"), as_glob(task.folder))


def _is_turbo(process: Process) -> bool:
    return process.executed and os.path.basename(process.executable) == "turbo"


def _settings_file(folder: str) -> str:
    paths = [f"{folder}/{name}" for name in _SETTINGS_NAMES]
    return next(filter(os.path.exists, paths), paths[0])


def _names(patterns: Sequence[str], variable: str) -> bool:
    matching = [pattern for pattern in patterns if fnmatchcase(variable, pattern.removeprefix("!"))]
    return bool(matching) and not any(pattern.startswith("!") for pattern in matching)
