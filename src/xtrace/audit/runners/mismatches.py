"""Comparing what each task did with what the runner hashes and restores for it."""

import os
import re
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, partial
from typing import Any

from xtrace.audit.runners.task import Runner, Task, Treatment, upwards
from xtrace.audit.runners.usage import Usage, Users, gather_usage
from xtrace.audit.runners.variables import VariableUse, variables_used
from xtrace.model.paths import is_within

# A tool that finds its cache gone only takes longer.
_TOOL_CACHE = re.compile(r"/\.[\w-]*cache(?:/|$)|/\.\w+/cache/|\.tsbuildinfo$")


class Comparison:
    """The tasks of one loaded runner, with what they were seen to do."""

    def __init__(self, runner: Runner[Any], env: Mapping[str, str]) -> None:
        self.runner, self.env = runner, env
        self.usages = gather_usage(runner)
        self._writers = {path: task for task, usage in self.usages.items() for path in usage.written}
        self._producers: dict[str, Task | None] = {}
        self._generated = {task: self._find_generated(task) for task in self.usages}

    def producer(self, path: str) -> Task | None:
        """The task that wrote a file. For one that did not run, its declared outputs tell."""
        if path not in self._producers:
            self._producers[path] = self._writers.get(path) or next(
                (task for task in self._unseen if task.restores(path) and path not in task.hashed), None
            )
        return self._producers[path]

    @cached_property
    def _unseen(self) -> list[Task]:
        return [task for task in self.runner.tasks if task.has_work and task not in self.usages]

    def generated(self, task: Task) -> dict[str, Task]:
        """The outputs of other tasks that it used."""
        return self._generated[task]

    def _find_generated(self, task: Task) -> dict[str, Task]:
        producers = ((path, self.producer(path)) for path in sorted(self.usages[task].files))
        return {path: producer for path, producer in producers if producer and producer is not task}

    def sources(self, task: Task) -> set[str]:
        return self.usages[task].files - self.generated(task).keys()

    def affects_a_key(self, task: Task) -> bool:
        """The inputs of a task that is never cached still matter to a cached task that reads its outputs."""
        return task.is_cached or any(each.is_cached and task in self.generated(each).values() for each in self.usages)

    def unhashed_sources(self, task: Task) -> list[str]:
        return sorted(path for path in self.sources(task) if not self.runner.hashes(task, path))

    def unhashed_outputs(self, task: Task) -> dict[str, Task]:
        """The outputs of other tasks that it used, and that can change while its key stays the same."""
        made_from = cache(self._made_from)
        return {
            path: producer
            for path, producer in self.generated(task).items()
            if not self.runner.hashes(task, path)
            and not self.runner.hashes_output(task, path, producer, partial(made_from, producer))
        }

    def _made_from(self, task: Task) -> set[str] | None:
        """The hashed sources of a task, and of those whose outputs it read. None if one of them did not run."""
        sources: set[str] = set()
        tasks = [task]
        for each in tasks:
            if each not in self.usages:
                return None
            sources |= self.sources(each) & each.hashed
            tasks += set(self.generated(each).values()).difference(tasks)
        return sources

    def unhashed_listings(self, task: Task) -> Users:
        """Folders that it listed only for their names, and of which nothing is hashed."""
        usage = self.usages[task]
        return {
            folder: process
            for folder, process in usage.listed.items()
            if not any(is_within(path, folder) for path in (task.folder, *usage.files, *usage.written))
            and not any(self.runner.hashes(task, path) or self.producer(path) for path in files_below(folder))
        }

    def unrestored(self, task: Task) -> tuple[list[str], list[str]]:
        """The outputs that a hit would lack: those that matter, and those that look like a tool's own cache."""
        runner, written = self.runner, self.usages[task].written
        lost = sorted(path for path in written if not task.restores(path) and not runner.may_leave(task, path))
        caches = {path for path in lost if _TOOL_CACHE.search(path.removeprefix(task.folder).removeprefix(runner.root))}
        return [path for path in lost if path not in caches], sorted(caches)

    @cached_property
    def all_output_tops(self) -> set[str]:
        return {top for task, usage in self.usages.items() for top in self.output_tops(task, list(usage.written))}

    def output_tops(self, task: Task, paths: list[str]) -> list[str]:
        """The paths to declare for these outputs.

        A folder that holds nothing but the task's outputs stands for them, with a final slash.
        """
        written = self.usages[task].written
        verdicts: dict[str, bool] = {}

        def top(path: str) -> str:
            best = path
            while not is_within(task.folder, path := os.path.dirname(path)) and self.runner.is_relevant(path):
                if path not in verdicts:
                    verdicts[path] = all(each in written or task.restores(each) for each in files_below(path))
                if not verdicts[path]:
                    break
                # dist/app must not become dist, which other tasks may come to use.
                best = f"{path}/" if is_within(path, task.folder) or best[-1] != "/" else best
            return best

        return sorted(set(map(top, paths)))

    def unhashed_variables(self, task: Task) -> dict[str, tuple[VariableUse, Treatment]]:
        if not self.runner.passes_variables:
            return {}
        uses = variables_used(self.usages[task], self.runner.audited, self.env)
        treated = {name: (use, self.runner.treatment(task, name)) for name, use in uses.items()}
        return {name: pair for name, pair in treated.items() if pair[1] is not Treatment.HASHED}

    def unused(self, task: Task) -> list[str]:
        """The hashed files that a task did not use.

        A file in a folder that was listed is used by its name, except in the task's own, which tools search.
        """
        users = [each for each in self.runner.users_of_key(task) if each.has_work]
        if any(each not in self.usages for each in users):
            return []
        unused = self.runner.removable(task)
        for each in users:
            usage: Usage = self.usages[each]
            listed = {folder for folder in usage.listed if not is_within(each.folder, folder)}
            unused = {path for path in unused - usage.files - usage.touched if os.path.dirname(path) not in listed}
        return sorted(unused)

    def unused_tops(self, task: Task, unused: list[str]) -> list[str]:
        """The unused files. A wholly unused folder in the task's own stands for its files, with a final slash."""
        if not self.runner.has_globs:
            return unused
        usages = [self.usages[each] for each in self.runner.users_of_key(task) if each in self.usages]
        paths = (task.hashed.difference(unused), *(each.files | {*each.listed, *each.missed} for each in usages))
        needed = {above for path in set().union(*paths) for above in upwards(path)}

        def top(path: str) -> str:
            folders = [each for each in upwards(path) if each not in needed and each.startswith(f"{task.folder}/")]
            return f"{folders[-1]}/" if folders[1:] else path

        return sorted(set(map(top, unused)))


def files_below(folder: str) -> Iterator[str]:
    return (f"{above}/{name}" for above, _, names in os.walk(folder) for name in names)
