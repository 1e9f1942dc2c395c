"""Nx's tasks, from `nx --graph=stdout` and the files that Nx keeps about the workspace and its last run."""

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from itertools import filterfalse
from typing import Any

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.runners.nx_plan import HashPlan, PlanReader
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
from xtrace.evidence.run_index import READS, WRITES
from xtrace.model.paths import is_within
from xtrace.trace.events import Process

OLDEST_VERSION = 18
EXECUTOR_SCRIPT = "run-executor.js"
_RUN_COMMANDS = ("run", "run-many", "affected")
_QUIET = {"NX_DAEMON": "false", "NX_NO_CLOUD": "true", "NX_TUI": "false", "NX_INTERACTIVE": "false"}
_CLOCK_SLACK_S = 0.1


@dataclass(eq=False)
class NxTask(Task):
    """A target of one project."""

    project: str = ""
    target: str = ""
    definition: Mapping[str, Any] = field(default_factory=dict)
    plan: HashPlan = field(default_factory=HashPlan)
    commands: list[re.Pattern[str]] = field(default_factory=list)
    """What Nx gives to a shell for it, in the folder `cwd`. Empty if an executor does the work itself."""
    cwd: str = ""
    outputs: list[str] = field(default_factory=list)
    """Relative to the workspace, with Nx's defaults and the options filled in."""


class Nx(PackageRunner[NxTask]):
    """One command of Nx that runs tasks. A task's key holds nothing of its dependencies but what its inputs name."""

    tool = "nx"
    workspace_files = ("nx.json",)
    example = "nx run-many -t build --skip-nx-cache"
    rerun_advice = "add --skip-nx-cache to nx's arguments"

    @classmethod
    def recognises(cls, process: Process, audited: AuditedRun, children: Sequence[Process]) -> bool:
        is_node = process.executed and os.path.basename(process.executable) in ("node", "nodejs")
        if not is_node or len(process.argv) < 3 or os.path.basename(process.argv[1]) not in ("nx", "nx.js"):
            return False
        if any(word.startswith(("--graph", "--help")) for word in process.argv):
            return False
        written = (path for index, _, path in audited.by_op["write"] if index == process.index)
        return process.argv[2] in _RUN_COMMANDS or any(path.endswith("/run.json") for path in written)

    def _ask_for_tasks(self, env: Mapping[str, str]) -> list[NxTask]:
        self.root = self._find_root()
        self._check_version()
        argv = [self.process.executable, self.process.argv[1], *with_option(self._arguments(), "--graph=stdout")]
        answer = ask_for_json(argv, self.process.cwd, {**env, **_QUIET})
        # The printed graph may lack projects whose files a task hashes.
        nodes = self._kept_file("project-graph.json", env)["nodes"] | answer["graph"]["nodes"]
        projects = {name: node["data"] for name, node in nodes.items()}
        folders = {name: os.path.normpath(f"{self.root}/{data['root']}") for name, data in projects.items()}
        self._plans = PlanReader(self.root, self._file_map(env), folders)
        tasks = {}
        for name, each in answer["tasks"]["tasks"].items():
            project = each["target"]["project"]
            tasks[name] = self._task(each, projects[project], folders[project], answer["taskPlans"][name])
        for name, edges in answer["tasks"]["dependencies"].items():
            tasks[name].dependencies = [tasks[edge if isinstance(edge, str) else edge["id"]] for edge in edges]
        self._attribute(list(tasks.values()))
        return list(tasks.values())

    def _check_version(self) -> None:
        """Raise UnknownGraph for an older Nx, which may hand --graph on to the tasks and run them."""
        for manifest in (path for path in self.own_accesses("read") if path.endswith("/nx/package.json")):
            if 0 < int(read_settings(manifest).get("version", "0").partition(".")[0]) < OLDEST_VERSION:
                raise UnknownGraph(f"it is older than version {OLDEST_VERSION}")

    def _arguments(self) -> list[str]:
        """Nx's arguments as a `run`, so that no other subcommand is ever rerun.

        `nx build app` becomes `nx run app:build`.
        """
        first, *rest = self.process.argv[2:]
        if first in _RUN_COMMANDS:
            return [first, *rest]
        if rest and not rest[0].startswith("-"):
            return ["run", f"{rest[0]}:{first}", *rest[1:]]
        return ["run", first, *rest]

    def _kept_file(self, name: str, env: Mapping[str, str]) -> Any:
        named = (env.get("NX_WORKSPACE_DATA_DIRECTORY"), env.get("NX_PROJECT_GRAPH_CACHE_DIRECTORY"))
        for folder in filter(None, (*named, ".nx/workspace-data", ".nx/cache")):
            if found := read_settings(os.path.join(self.root, folder, name)):
                return found
        raise UnknownGraph(f"it left no {name}")

    def _file_map(self, env: Mapping[str, str]) -> dict[str, list[str]]:
        kept = self._kept_file("file-map.json", env)["fileMap"]
        by_project = kept["projectFileMap"] | {"": kept["nonProjectFiles"]}
        return {name: [f"{self.root}/{each['file']}" for each in files] for name, files in by_project.items()}

    def _task(self, answer: Mapping[str, Any], project: Mapping[str, Any], folder: str, plan: list[str]) -> NxTask:
        definition = project["targets"][answer["target"]["target"]]
        has_project_file = os.path.exists(f"{folder}/project.json") or not os.path.exists(f"{folder}/package.json")
        task = NxTask(
            answer["id"],
            folder,
            f"{folder}/{'project' if has_project_file else 'package'}.json",
            restores=glob_test(answer["outputs"], self.root),
            is_cached=bool(answer.get("cache")),
            has_work=definition.get("executor") != "nx:noop",
            project=answer["target"]["project"],
            target=answer["target"]["target"],
            definition=definition,
            plan=self._plans.read(plan),
            outputs=answer["outputs"],
        )
        task.hashed = task.plan.files | self._read_by(task.plan.commands)
        configured = definition.get("configurations", {}).get(answer["target"].get("configuration"), {})
        options = definition.get("options", {}) | configured
        if definition.get("executor") == "nx:run-script":
            task.cwd = folder
            task.commands = [re.compile(rf"(npm|pnpm|yarn|bun)( run| --?\S+)* {re.escape(options['script'])}( |$)")]
        elif definition.get("executor") == "nx:run-commands":
            task.cwd = os.path.realpath(os.path.join(self.root, options.get("cwd") or "."))
            listed = options.get("commands") or [options.get("command", "")]
            task.commands = [_command_pattern(each["command"] if isinstance(each, dict) else each) for each in listed]
        task.runs_commands = bool(task.commands)
        return task

    def _read_by(self, commands: Sequence[str]) -> set[str]:
        """The files that these runtime inputs read.

        The key has each one's output, which is taken to follow those files.
        """
        return {path for job in self.jobs if job.argv[-1] in commands for path in self._paths(job, READS)}

    def _paths(self, job: Process, ops: frozenset[str]) -> set[str]:
        return {path for each in self.subtree(job) for op, path in self._accesses.get(each.index, ()) if op in ops}

    @cached_property
    def _accesses(self) -> dict[int, list[tuple[str, str]]]:
        accesses: dict[int, list[tuple[str, str]]] = {}
        for process, op, path in self.audited.run.accesses:
            accesses.setdefault(process, []).append((op, self.audited.absolute(path)))
        return accesses

    def _attribute(self, tasks: list[NxTask]) -> None:
        """Give each job to a task. A job is known by its shell command, or if an executor ran it, by its files."""
        for job in self.jobs:
            running = [task for task in tasks if task.has_work and self._was_running(task, job)]
            processes = self.subtree(job)
            fitting = next(filter(None, (_with_command(running, process) for process in processes)), [])
            if not fitting and any(is_executor(process) for process in processes):
                fitting = [task for task in running if not task.commands]
            if len(fitting) > 1:
                fitting = self._narrow(fitting, job)
            if len(fitting) == 1:
                fitting[0].jobs.append(job)

    def _narrow(self, tasks: list[NxTask], job: Process) -> list[NxTask]:
        written, read = self._paths(job, WRITES), self._paths(job, READS)
        if producers := [task for task in tasks if any(map(task.restores, written))]:
            tasks = producers
        return _best(tasks, lambda task: sum(is_within(path, task.folder) for path in read if self.is_relevant(path)))

    def _was_running(self, task: NxTask, job: Process) -> bool:
        if not self._spans:
            return True
        start, end = self._spans.get(task.name, (0, 0))
        return start - _CLOCK_SLACK_S <= job.started_ns / 1e9 <= end

    @cached_property
    def _spans(self) -> dict[str, tuple[float, float]]:
        """When each task ran that was no hit. Empty if a later run has replaced Nx's record of this one."""
        records = [read_settings(path) for path in self.own_accesses("write") if path.endswith("/run.json")]
        if not records or not records[0]:
            return {}
        began, ended = self.process.started_ns, self.process.ended_ns or self.audited.run.ended_ns
        if not began <= _seconds(records[0]["run"]["startTime"]) * 1e9 <= ended:
            return {}
        return {
            each["taskId"]: (_seconds(each["startTime"]), _seconds(each["endTime"]))
            if each["cacheStatus"] == "cache-miss"
            else (0, 0)
            for each in records[0]["tasks"]
        }

    def hashes_output(self, task: NxTask, path: str, producer: NxTask, sources: MadeFrom) -> bool:
        for glob, outputs in task.plan.outputs:
            if glob_test(outputs, self.root)(path) and glob_test([glob], self.root)(path):
                return True
        # Or else the key must hold all that the output is made from, as it does with "^default".
        if not set(producer.plan.variables) <= set(task.plan.variables):
            return False
        if (made_from := sources()) is None:
            return not task.hashed.isdisjoint(producer.hashed - producer.plan.fixed)
        return made_from <= task.hashed

    def may_leave(self, task: NxTask, path: str) -> bool:
        return glob_test((each[1:] for each in task.outputs if each.startswith("!")), self.root)(path)

    def treatment(self, task: NxTask, variable: str) -> Treatment:
        is_printed = any(re.search(rf"\b{re.escape(variable)}\b", command) for command in task.plan.commands)
        return Treatment.HASHED if is_printed or variable in task.plan.variables else Treatment.UNHASHED

    def removable(self, task: NxTask) -> set[str]:
        """The hashed files that could be dropped. Those of other projects stay, since they stand for their outputs."""
        files = task.plan.files - task.plan.fixed - {f"{task.folder}/package.json"}
        return {path for path in files if self.is_relevant(path) and self._plans.owners.get(path) in (task.project, "")}

    def _is_known(self, path: str) -> bool:
        return path in self._plans.owners

    def extended(self, task: NxTask, additions: Additions) -> Settings:
        added: list[Any] = [
            self._named(task, glob) for glob in condensed(filter(self._is_known, additions.inputs), task)
        ]
        added += self._checksums([path for path in additions.inputs if not self._is_known(path)])
        added += [self._named(task, f"{as_glob(folder)}/*") for folder in additions.listed]
        added += [self._named(task, f"!{as_glob(path)}") for path in additions.unused if is_plain(path)]
        added += [{"env": name} for name in additions.variables] + _output_inputs(task, additions)
        settings = {"inputs": [*task.definition.get("inputs", ("default", "^default")), *added]} if added else {}
        return settings | self._other_keys(task, additions)

    def derived(self, task: NxTask, globs: list[str], additions: Additions) -> Settings:
        plan = task.plan
        inputs: list[Any] = [self._named(task, each) for each in globs]
        inputs += self._checksums([*filterfalse(self._is_known, additions.inputs), *self._ignored(additions.missed)])
        variables = {*plan.variables, *additions.variables} - {"NX_CLOUD_ENCRYPTION_KEY"}
        inputs += [{"env": name} for name in sorted(variables)] + [{"runtime": each} for each in plan.commands]
        inputs += [] if plan.packages is None else [{"externalDependencies": plan.packages}]
        declared = (each for each in task.definition.get("inputs", ()) if isinstance(each, dict))
        inputs += [each for each in declared if each.keys() & {"json", "workingDirectory", "includeIgnored"}]
        inputs += _output_inputs(task, additions)
        distinct = [each for at, each in enumerate(inputs) if each not in inputs[:at]]
        return {"inputs": distinct, "outputs": self._outputs(task)} | self._other_keys(task, additions)

    def _other_keys(self, task: NxTask, additions: Additions) -> Settings:
        settings: Settings = {}
        if additions.outputs:
            added = (self._named(task, as_glob(path.rstrip("/"))) for path in additions.outputs)
            settings["outputs"] = [*self._outputs(task), *added]
        producers = set(additions.generated.values()) - task.upstream
        if edges := [{"projects": [each.project], "target": each.target} for each in self.tasks if each in producers]:
            settings["dependsOn"] = [*task.definition.get("dependsOn", ()), *edges]
        return settings

    def _outputs(self, task: NxTask) -> list[str]:
        return list(task.definition.get("outputs") or (f"{{workspaceRoot}}/{each}" for each in task.outputs))

    def _checksums(self, paths: list[str]) -> list[dict[str, str]]:
        """A runtime input that hashes these files. No glob reaches a file that git ignores, but a command does."""
        names = shlex.join(f"./{os.path.relpath(path, self.root)}" for path in paths)
        return [{"runtime": f"cksum {names} 2>/dev/null || true"}] if paths else []

    def _ignored(self, paths: list[str]) -> list[str]:
        """Those of the paths that git would ignore if they appeared."""
        if not paths or not shutil.which("git"):
            return []
        argv, names = ["git", "check-ignore", "--stdin", "-z"], os.fsencode("\0".join(paths))
        done = subprocess.run(argv, cwd=self.root, input=names, capture_output=True)
        return os.fsdecode(done.stdout).split("\0")[:-1]

    def patch(self, task: NxTask, settings: Settings) -> dict[str, Any]:
        targets = {"targets": {task.target: settings}}
        return {"nx": targets} if task.settings_file.endswith("/package.json") else targets

    def _named(self, task: NxTask, glob: str) -> str:
        negation, path = "!" * glob.startswith("!"), glob.removeprefix("!")
        folder, root = as_glob(task.folder), as_glob(self.root)
        # {projectRoot} does not reach into a project that is nested in this one.
        if is_within(path, folder) and not self._plans.has_projects_in(task.folder):
            return f"{negation}{{projectRoot}}{path[len(folder) :]}"
        return f"{negation}{{workspaceRoot}}{path[len(root) :]}"


def is_executor(process: Process) -> bool:
    return any(word.endswith(f"/{EXECUTOR_SCRIPT}") for word in process.argv[1:4])


def _command_pattern(command: str | list[str]) -> re.Pattern[str]:
    """A pattern for the shell command that Nx makes of this one, by filling in {args} and appending arguments."""
    parts = re.split(r"\{args[^}]*\}", command if isinstance(command, str) else " ".join(command))
    return re.compile(".*".join(re.escape(part.strip()) for part in parts) + r"(\s|$)", re.DOTALL)


def _with_command(tasks: list[NxTask], process: Process) -> list[NxTask]:
    """The tasks that have this shell's command, and of those the ones that spell out most of it."""
    if process.argv[-2:-1] != ("-c",):
        return []

    def length(task: NxTask) -> int:
        return max((len(each.pattern) for each in task.commands if each.match(process.argv[-1].lstrip())), default=0)

    return _best([task for task in tasks if task.cwd == process.cwd and length(task)], length)


def _best(tasks: list[NxTask], score: Callable[[NxTask], int]) -> list[NxTask]:
    highest = max(map(score, tasks), default=0)
    return [task for task in tasks if score(task) == highest]


def _output_inputs(task: NxTask, additions: Additions) -> list[dict[str, Any]]:
    suffixes = {re.sub(r".*?((\.d)?\.\w+)?$", r"\1", os.path.basename(path), count=1) for path in additions.generated}
    is_far = any(each in task.upstream and each not in task.dependencies for each in additions.generated.values())
    globs = ["**/*"] if "" in suffixes else [f"**/*{suffix}" for suffix in sorted(suffixes)]
    return [{"dependentTasksOutputFiles": glob} | ({"transitive": True} if is_far else {}) for glob in globs]


def _seconds(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()
