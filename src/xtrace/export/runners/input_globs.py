"""Short globs that cover what a task read, listed and missed."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator

from xtrace.audit.runners.mismatches import Comparison
from xtrace.audit.runners.packages import TOOL_FOLDERS, as_glob, is_plain
from xtrace.audit.runners.task import Task, upwards
from xtrace.model.paths import is_within

FEWEST_FOR_A_GLOB = 3


class InputGlobs:
    """The globs of one task. They are absolute, and those that exclude start with `!`."""

    def __init__(self, comparison: Comparison, task: Task) -> None:
        self._comparison, self._task = comparison, task
        usage = comparison.usages[task]
        self._sources = comparison.sources(task)
        self._listed = {folder for folder in usage.listed if os.path.isdir(folder) and not self._is_generated(folder)}
        self.missed = {path for path in usage.missed if not self._is_generated(path) and not os.path.lexists(path)}
        self._needed = {above for path in (*self._sources, *self._listed, *self.missed) for above in upwards(path)}
        # A folder above the task's own holds other packages, so only the files directly in it are covered.
        self._shallow = {each for each in self._listed if each != task.folder and is_within(task.folder, each)}
        deep = self._listed - self._shallow
        self._deep = {folder for folder in deep if deep.isdisjoint(upwards(os.path.dirname(folder)))}

    def all(self) -> list[str]:
        included = [f"{as_glob(folder)}/**/*" for folder in self._deep]
        included += [f"{as_glob(folder)}/*" for folder in self._shallow]
        included += _alike(path for path in self._sources if not self._is_covered(path))
        included += _absent(path for path in self.missed if not self._is_covered(path))
        excluded = {path for folder in self._deep for path in self._not_sources(folder)}
        # Compilers and interpreters list the task's folder only to search it.
        for folder in self._listed & (self._shallow | {self._task.folder}):
            excluded.update(self._unused_members(folder))
        return sorted(included) + sorted(f"!{as_glob(path)}" for path in excluded if is_plain(path))

    def _is_covered(self, path: str) -> bool:
        return os.path.dirname(path) in self._shallow or not self._deep.isdisjoint(upwards(path))

    def _is_generated(self, path: str) -> bool:
        """Whether it is an output, or a folder with only outputs in it."""
        tasks = self._comparison.runner.tasks
        if any(is_within(task.folder, path) for task in tasks) or any(is_within(s, path) for s in self._sources):
            return False
        if not os.path.isdir(path):
            return bool(self._comparison.producer(path)) or any(task.restores(path) for task in tasks)
        return any(task.restores(f"{path}/any") for task in tasks) or f"{path}/" in self._comparison.all_output_tops

    def _not_sources(self, top: str) -> Iterator[str]:
        """The outputs and tools' folders in a tree. They come and go, so a key that had them would never hit."""
        if top == self._task.folder:
            yield from (f"{top}/{name}/" for name in ("node_modules", ".turbo") if self._is_hashable(name))
        for folder, folders, files in os.walk(top):
            skipped = [name for name in folders if name in TOOL_FOLDERS or self._is_generated(f"{folder}/{name}")]
            yield from (f"{folder}/{name}/" for name in skipped if self._is_hashable(name))
            folders[:] = set(folders).difference(skipped)
            paths = (f"{folder}/{name}" for name in files)
            yield from (path for path in paths if self._comparison.producer(path) and path not in self._sources)

    def _is_hashable(self, name: str) -> bool:
        """Could a folder of this name get into the task's key? Nx leaves out by itself what git ignores."""
        return name not in TOOL_FOLDERS or self._comparison.runner.tool == "turbo"

    def _unused_members(self, folder: str) -> Iterator[str]:
        for member in os.scandir(folder):
            if member.path in self._needed or member.name in TOOL_FOLDERS or member.path == self._task.settings_file:
                continue
            if not member.is_dir(follow_symlinks=False):
                yield member.path
            elif folder not in self._shallow:
                yield f"{member.path}/"


def _alike(paths: Iterable[str]) -> Iterator[str]:
    """Globs for these files: `src/*.ts` where that matches just the same files, and else each file's name."""
    kinds = defaultdict(set)
    for path in paths:
        kinds[os.path.dirname(path), os.path.splitext(path)[1]].add(os.path.basename(path))
    for (folder, suffix), names in kinds.items():
        is_worth_it = suffix and len(names) >= FEWEST_FOR_A_GLOB and os.path.isdir(folder)
        if is_worth_it and names == {name for name in os.listdir(folder) if name.endswith(suffix)}:
            yield f"{as_glob(folder)}/*{as_glob(suffix)}"
        else:
            yield from (as_glob(f"{folder}/{name}") for name in names)


def _absent(paths: Iterable[str]) -> Iterator[str]:
    """Globs for the paths that a task missed. A missed name with no suffix may turn up as a folder."""
    by_folder = defaultdict(list)
    for path in sorted(paths):
        by_folder[as_glob(os.path.dirname(path))].append(as_glob(os.path.basename(path)))
    for folder, names in by_folder.items():
        bare = [name for name in names if not os.path.splitext(name)[1]]
        for group, ending in ((names, ""), (bare, "/**/*")):
            spelled = ["{" + ",".join(group) + "}"] if len(group) >= FEWEST_FOR_A_GLOB else group
            yield from (f"{folder}/{each}{ending}" for each in spelled)
