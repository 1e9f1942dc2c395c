"""Bazel's actions, from `bazel aquery`."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.buildgraph.graph import UnknownGraph
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.audit.runners.task import Additions, Runner, Task, ask_for_json, upwards
from xtrace.evidence.run_index import WRITES
from xtrace.model.paths import is_within
from xtrace.trace.events import Process

_CLIENT = re.compile(r"bazel(?:-[\w.-]+)?")
_COMMANDS = ("build", "test", "run", "coverage")
_LABEL = re.compile(r"//|:|@|.*\.\.\.(?::[\w*-]+)?$")
_TAKES_A_LABEL = re.compile(r"--(?:\w*platforms?|extra_toolchains|\w*crosstool_top|\w*javabase|\w*toolchain|aspects)")
# The query must not replace or upload the build's reports.
_NO_REPORTS = ("bes_backend", "build_event_json_file", "build_event_binary_file", "build_event_text_file")
_REPORT_OPTION = re.compile(r"--(?:experimental_)?(?:execution_log\w*|profile|memory_profile|explain)(?:=|$)")
_STANDS_FOR_ITS_INPUTS = ("Middleman", "RunfilesTree")
_MADE_BY_BAZEL = re.compile(r"\.params$|\.runfiles(?:/|_manifest$|$)")
_BUILD_FILES = ("BUILD.bazel", "BUILD")


@dataclass(eq=False)
class BazelAction(Task):
    """One action. Its `name` is the label of the target that it belongs to."""

    mnemonic: str = ""
    primary_output: str = ""
    outputs: set[str] = field(default_factory=set)
    direct: set[str] = field(default_factory=set)
    """The inputs that count even if it never reads them, less the runfiles of its tools."""


class Bazel(Runner[BazelAction]):
    """One `bazel build`. Its `process` is the client, which in batch mode becomes the server."""

    tool = "bazel"
    workspace_files = ("MODULE.bazel", "WORKSPACE", "WORKSPACE.bazel")
    example = "bazel --batch build --spawn_strategy=local //..."
    rerun_advice = "run `bazel clean`, and build with --spawn_strategy=local and no disk or remote cache"

    @classmethod
    def recognises(cls, process: Process, audited: AuditedRun, children: Sequence[Process]) -> bool:
        # Bazelisk goes by the name bazel too.
        is_client = _is_client(process) and not any(map(_is_client, children))
        return is_client and any(word in _COMMANDS for word in process.argv)

    @property
    def jobs(self) -> Sequence[Process]:
        return self._children.get(server.index, ()) if (server := self._server) else ()

    @property
    def _server(self) -> Process | None:
        return next((child for child in self._children.get(self.process.index, ()) if "--batch" in child.argv), None)

    def _ask_for_tasks(self, env: Mapping[str, str]) -> list[BazelAction]:
        if not (server := self._server):
            raise UnknownGraph("its server ran the actions, which cannot be traced; add --batch before the command")
        startup = dict(word.partition("=")[::2] for word in reversed(server.argv))
        self.root = os.path.realpath(startup["--workspace_directory"])
        self._execroots = os.path.realpath(startup["--output_base"]) + "/execroot"
        answer = ask_for_json([self.process.executable, *_query(self.process.argv[1:])], self.process.cwd, env)
        folders = (job.cwd for top in self.jobs for job in self.subtree(top))
        execroot = next((each for each in folders if os.path.dirname(each) == self._execroots), None)
        self._execroot = execroot or self._only_execroot()
        actions = list(self._actions(answer))
        self._attribute(actions)
        return actions

    def _only_execroot(self) -> str:
        names = os.listdir(self._execroots) if os.path.isdir(self._execroots) else ()
        folders = (f"{self._execroots}/{name}" for name in names)
        return next((folder for folder in folders if os.path.isdir(f"{folder}/bazel-out")), self._execroots)

    def _actions(self, answer: Mapping[str, Any]) -> Iterator[BazelAction]:
        graph = _ActionGraph(answer)
        labels = {each["id"]: re.sub("^@@?//", "//", each["label"]) for each in answer.get("targets", ())}
        places = cache(self._places)
        for each in answer.get("actions", ()):
            label = labels[each["targetId"]]
            folder = os.path.normpath(f"{self.root}/{label.partition('//')[2].partition(':')[0]}")
            outputs = {f"{self._execroot}/{graph.path(number)}" for number in each.get("outputIds", ())}
            primary = f"{self._execroot}/{graph.path(each['primaryOutputId'])}"
            inputs = graph.inputs(each)
            # Bazel drops the headers that a compile did not read from its key.
            direct = () if each.get("discoversInputs") else inputs.difference(graph.groups)
            yield BazelAction(
                label,
                folder,
                _build_file(folder),
                hashed={path for number in graph.expanded(inputs) for path in places(graph.path(number))},
                restores=partial(_is_below, tops=outputs),
                # The query also lists actions that this build had no need of.
                has_work="arguments" in each and os.path.lexists(primary),
                mnemonic=each["mnemonic"],
                primary_output=primary,
                outputs=outputs,
                direct={places(graph.path(number))[-1] for number in direct},
            )

    def _places(self, name: str) -> tuple[str, str]:
        """Where an input is, and where it leads if it is a link."""
        top = self._execroot if name.startswith(("bazel-out/", "external/", "../")) else self.root
        return f"{top}/{name}", os.path.realpath(f"{top}/{name}")

    def _attribute(self, actions: list[BazelAction]) -> None:
        """Give each job to the action whose outputs it wrote.

        A sandboxed job writes elsewhere, and a worker serves many.
        """
        makers = {path: action for action in actions if action.has_work for path in action.outputs}
        job_of = {each.index: job for job in self.jobs for each in self.subtree(job)}
        made: dict[int, set[BazelAction]] = {}
        for index, _, rooted in (access for op in WRITES for access in self.audited.by_op[op]):
            output = next((path for path in upwards(self.audited.absolute(rooted)) if path in makers), None)
            if output and index in job_of:
                made.setdefault(job_of[index].index, set()).add(makers[output])
        for job in self.jobs:
            is_worker = any("--persistent_worker" in each.argv for each in self.subtree(job))
            if len(fitting := made.get(job.index, set())) == 1 and not is_worker:
                fitting.pop().jobs.append(job)
        self._producers = producers = {path: action for action in actions for path in action.outputs}
        for action in actions:
            action.dependencies = list({producers[path] for path in action.hashed if path in producers})

    def is_relevant(self, path: str) -> bool:
        """Should the path be declared?

        External repositories are pinned by their rules. Bazel makes parameter files and runfiles links itself.
        """
        if is_within(path, f"{self._execroot}/bazel-out"):
            return not _MADE_BY_BAZEL.search(path)
        return is_within(path, self.root) and "/__pycache__/" not in f"{path}/"

    def reworded(self, finding: Finding) -> Finding:
        """The finding, as a mere note if it comes from Bazel trying its sandbox, which every build does."""
        processes = (each for job in self.jobs for each in self.subtree(job))
        sandboxed = [each.argv[-1] for each in processes if each.executable.endswith("/linux-sandbox")]
        if finding.rule == "unchecked" and "changed its mounts" in finding.message and set(sandboxed) == {"/bin/true"}:
            fix = "none is needed unless an action makes namespaces: Bazel does this to try its sandbox"
            return replace(finding, level=Level.NOTE, fix=fix)
        return finding

    def hashes(self, task: BazelAction, path: str) -> bool:
        return _is_below(path, task.hashed)

    def removable(self, task: BazelAction) -> set[str]:
        """The inputs that could be dropped: the package's sources, and for a genrule, targets that give it one file."""
        sources = (path for path in task.direct if is_within(path, self.root) and os.path.isfile(path))
        generated = {path: self._producers[path].name for path in task.direct if path in self._producers}
        files = Counter(generated.values())
        single = {path for path, label in generated.items() if files[label] == 1 and task.mnemonic == "Genrule"}
        return single | {path for path in sources if _package_of(path, self.root) == task.folder}

    def users_of_key(self, task: BazelAction) -> Iterator[BazelAction]:
        return (each for each in self.tasks if each.name == task.name and each.has_work)

    def label(self, task: BazelAction, path: str) -> str:
        """How the task's BUILD file names a file. A generated one goes by the target that makes it."""
        if path in self._producers:
            return self._producers[path].name
        if is_within(path, self.root):
            package, name = (folder := _package_of(path, self.root)), os.path.relpath(path, folder)
        else:  # bazel-out/CONFIGURATION/bin/...
            as_source = os.path.join(self.root, *os.path.relpath(path, self._execroot).split("/")[3:])
            package, name = (folder := _package_of(as_source, self.root)), os.path.relpath(as_source, folder)
        return name if package == task.folder else f"/{package[len(self.root) :] or '/'}:{name}"

    def advice(self, task: BazelAction, wanted: Additions, whole: Additions) -> str:
        def quoted(paths: Iterable[str]) -> str:
            return ", ".join(json.dumps(self.label(task, each), ensure_ascii=False) for each in paths)

        rule = f"{task.name} in {self.audited.roots.rooted(task.settings_file)}"
        if wanted.unused:
            return f"remove from {rule}: {quoted(wanted.unused)}"
        if wanted.outputs:
            return f"add to the outs of {rule}: {quoted(wanted.outputs)}"
        if wanted.listed:
            pattern = json.dumps(os.path.normpath(f"{self.label(task, wanted.listed[0])}/*"), ensure_ascii=False)
            return f"add to the srcs of {rule}: glob([{pattern}]), or if it is in another package, a filegroup of that"
        if wanted.generated:
            path, producer = next(iter(wanted.generated.items()))
            if producer.restores(path):
                return f"add to the srcs of {rule}: {quoted([path])}"
            return f"make it one of the outs of {producer.name}, and add to the srcs of {rule}: {quoted([path])}"
        [path] = wanted.inputs
        advice = f"add to the srcs of {rule}: {quoted([path])}"
        if (package := _package_of(path, self.root)) != task.folder and is_within(path, self.root):
            name = json.dumps(os.path.relpath(path, package), ensure_ascii=False)
            advice += f"; and to {self.audited.roots.rooted(_build_file(package))}: exports_files([{name}])"
        return advice


class _ActionGraph:
    """The tables of aquery's JSON, which refer to each other by number."""

    def __init__(self, answer: Mapping[str, Any]) -> None:
        self._fragments = {each["id"]: each for each in answer.get("pathFragments", ())}
        self._artifacts = {each["id"]: each["pathFragmentId"] for each in answer.get("artifacts", ())}
        self._sets = {each["id"]: each for each in answer.get("depSetOfFiles", ())}
        groups = (each for each in answer.get("actions", ()) if each["mnemonic"] in _STANDS_FOR_ITS_INPUTS)
        self.groups = {each["primaryOutputId"]: each for each in groups}

    def path(self, artifact: int) -> str:
        names, number = [], self._artifacts[artifact]
        while number:
            names.append(self._fragments[number]["label"])
            number = self._fragments[number].get("parentId")
        return "/".join(reversed(names))

    def inputs(self, action: Mapping[str, Any]) -> set[int]:
        pending = [*action.get("inputDepSetIds", ()), *action.get("schedulingDepDepSetIds", ())]
        seen = set(pending)
        for number in pending:
            pending += (new := set(self._sets[number].get("transitiveDepSetIds", ())) - seen)
            seen |= new
        return {artifact for number in seen for artifact in self._sets[number].get("directArtifactIds", ())}

    def expanded(self, artifacts: set[int]) -> set[int]:
        """The artifacts, with the files that each middleman or runfiles tree among them stands for."""
        found, pending = set(artifacts), list(artifacts)
        for artifact in pending:
            if artifact in self.groups:
                pending += (new := self.inputs(self.groups[artifact]) - found)
                found |= new
        return found


def _query(arguments: Sequence[str]) -> list[str]:
    """The arguments of the aquery that has this build's options and targets."""
    at = next(index for index, word in enumerate(arguments) if word in _COMMANDS)
    if arguments[at] != "build":
        raise UnknownGraph(f"only `bazel build` is audited, not `bazel {arguments[at]}`")
    options: list[list[str]] = []
    targets: list[str] = []
    words = iter(arguments[at + 1 :])
    awaits_value = False
    for word in words:
        if word == "--":
            targets += words
        elif word.startswith("-"):
            options.append([word])
        elif awaits_value and (not _LABEL.match(word) or _TAKES_A_LABEL.fullmatch(options[-1][0])):
            options[-1].append(word)
        else:
            targets.append(word)
        awaits_value = word.startswith("-") and "=" not in word
    if not targets:
        raise UnknownGraph("its targets cannot be told from its options; write them as //package:name")
    terms = " ".join(f'- "{each[1:]}"' if each.startswith("-") else f'+ "{each}"' for each in targets)
    kept = [word for option in options if not _REPORT_OPTION.match(option[0]) for word in option]
    ours = [*(f"--{name}=" for name in _NO_REPORTS), "--output=jsonproto"]
    return [*arguments[:at], "aquery", *kept, *ours, f"deps(set() {terms})"]


def _is_client(process: Process) -> bool:
    return process.executed and bool(_CLIENT.fullmatch(os.path.basename(process.executable)))


def _is_below(path: str, tops: set[str]) -> bool:
    return not tops.isdisjoint(upwards(path))


def _build_file(folder: str) -> str:
    return next(filter(os.path.isfile, (f"{folder}/{name}" for name in _BUILD_FILES)), f"{folder}/BUILD")


def _package_of(path: str, root: str) -> str:
    folders = (folder for folder in upwards(path) if is_within(folder, root))
    return next((folder for folder in folders if os.path.isfile(_build_file(folder))), root)
