"""Takes a project through the builds of a working day, plain and under `xtrace build`, and compares the trees."""

import json
import os
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

from xtrace.build import archive
from xtrace.build.record import Step
from xtrace.store.local import LocalStore

PLAIN_DAYS = 6


class Project(NamedTuple):
    name: str
    source: Path
    configure: Sequence[str]
    """Empty if there is no such command."""
    build: Sequence[str]
    edit: tuple[str, str, str]
    """A file, a text in it, and what replaces that."""


class Stage(NamedTuple):
    name: str
    is_clean: bool
    is_edited: bool


STAGES = COLD, CONFIRMING, WARM, AGAIN, EDITED, EDITED_CLEAN = (
    Stage("cold", is_clean=True, is_edited=False),
    Stage("clean, to confirm", is_clean=True, is_edited=False),
    Stage("warm", is_clean=True, is_edited=False),
    Stage("nothing to do", is_clean=False, is_edited=False),
    Stage("after an edit", is_clean=False, is_edited=True),
    Stage("clean, after an edit", is_clean=True, is_edited=True),
)


class File(NamedTuple):
    mode: int
    content: str
    was_written: bool


Tree = dict[str, File]


class Outcome(NamedTuple):
    """Of a stage under `xtrace build`."""

    differences: list[str]
    compared: int
    results: list[dict[str, str]]
    """What `--result` gave for each command."""
    steps: list[Step]


class Day:
    """Every build takes place in `folder`, since outputs hold its path. `run` runs a command there."""

    def __init__(
        self, project: Project, folder: Path, store: str, run: Callable[..., object], stages: Sequence[Stage] = STAGES
    ) -> None:
        self._project, self._folder, self._store, self._run, self._stages = project, folder, store, run, stages
        self._result = folder.parent / "result.json"

    def compare(self) -> dict[Stage, Outcome]:
        """A difference stands unless plain builds differ there too. As two may agree by chance, we try several."""
        cached, plain = {stage: self._cached(stage) for stage in self._stages}, []
        for _ in range(PLAIN_DAYS):
            plain.append(self._plain())
            outcomes = {
                stage: Outcome(*differences(tree, [day[stage] for day in plain]), results, steps)
                for stage, (tree, results, steps) in cached.items()
            }
            if not any(outcome.differences for outcome in outcomes.values()):
                break
        return outcomes

    def _cached(self, stage: Stage) -> tuple[Tree, list[dict[str, str]], list[Step]]:
        if stage == CONFIRMING:
            time.sleep(1)  # Only a run in another second confirms.
        commands, before = self._prepare(stage)
        results = [self._build(command) for command in commands]
        return (
            self._tree(before),
            results,
            [step for result in results for step in steps_of(result, self._store, self._folder)],
        )

    def _plain(self) -> dict[Stage, Tree]:
        trees: dict[Stage, Tree] = {}
        for stage in (stage for stage in self._stages if stage not in (CONFIRMING, WARM)):
            commands, before = self._prepare(stage)
            for command in commands:
                self._run(*command)
            trees[stage] = self._tree(before)
        return trees | dict.fromkeys((CONFIRMING, WARM), trees[COLD])

    def _prepare(self, stage: Stage) -> tuple[list[Sequence[str]], dict[Path, int]]:
        """Returns the stage's commands, and the time of each file."""
        _, source, configure, build, (name, old, new) = self._project
        if stage.is_clean:
            shutil.rmtree(self._folder, ignore_errors=True)
            shutil.copytree(source, self._folder)
            (self._folder / ".git").mkdir(exist_ok=True)
        if stage.is_edited:
            head, found, tail = (self._folder / name).read_text().partition(old)
            if not found:
                raise ValueError(f"{name} does not hold {old!r}")
            (self._folder / name).write_text(head + new + tail)
        commands = [configure, build] if configure and stage.is_clean else [build]
        return commands, {path: path.lstat().st_mtime_ns for path in self._folder.rglob("*")}

    def _build(self, command: Sequence[str]) -> dict[str, str]:
        self._run("xtrace", "build", "--result", self._result, "--", *command)
        return json.loads(self._result.read_text())

    def _tree(self, before: dict[Path, int]) -> Tree:
        return {str(path.relative_to(self._folder)): describe(path, before) for path in self._folder.rglob("*")}


def steps_of(result: dict[str, str], store_folder: str, workspace: Path) -> Sequence[Step]:
    """`result` is what `--result` gave."""
    strong = result["strong"] if result["outcome"] == "hit" else None
    with closing(LocalStore(store_folder)) as store:
        record = archive.load_run(store, result["run"], strong, {"ROOT": str(workspace)}, 0)
    return record.steps if record else []


def describe(path: Path, before: dict[Path, int]) -> File:
    status = path.lstat()
    if path.is_symlink():
        return File(status.st_mode, os.readlink(path), False)
    if path.is_dir():
        return File(status.st_mode, "", False)
    return File(status.st_mode, sha256(path.read_bytes()).hexdigest(), before.get(path) != status.st_mtime_ns)


def differences(tree: Tree, plain: Sequence[Tree]) -> tuple[list[str], int]:
    """The paths at which `tree` is unlike plain trees that agree, and how many paths those agree on."""
    common = set(plain[0]).intersection(*plain)
    settled = {path for path in common if all(each[path] == plain[0][path] for each in plain)}
    changed = {path for path in settled if tree.get(path) != plain[0][path]}
    with_random_names = {os.path.dirname(path) for each in plain for path in each.keys() - common}
    fixed_folders = (common | {""}) - with_random_names
    extra = {path for path in tree.keys() - common if os.path.dirname(path) in fixed_folders}
    return sorted(changed | extra | (common - tree.keys())), len(settled)
