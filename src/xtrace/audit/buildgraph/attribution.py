"""Which target each job was run for.

A job is known by its command, which the tool's graph spells out for every target. Only a command that has changed since
the build, as one with `$?` or the date in it does, is known by what it wrote or by its likeness to one.
"""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

from xtrace.audit.buildgraph.graph import BuildGraph, Target
from xtrace.audit.buildgraph.invocations import Job

LEAST_LIKENESS = 0.5
_QUOTING = str.maketrans("", "", " \t\r\n'\"\\")
_PROGRAM_FOLDER = re.compile(r"\s*[\w./+-]*/")


def command_key(command: str) -> str:
    """The same for a recipe's line and for the arguments that make splits it into when it needs no shell."""
    folder = _PROGRAM_FOLDER.match(command)
    return command[folder.end() if folder else 0 :].translate(_QUOTING)


def spellings(argv: Sequence[str]) -> Iterator[str]:
    """What a job's command may have been: a shell's last argument, or all but the interpreter of a script."""
    if len(argv) > 2 and argv[-2].startswith("-") and "c" in argv[-2]:
        yield argv[-1]
    for start in range(min(3, len(argv))):
        yield " ".join((os.path.basename(argv[start]), *argv[start + 1 :]))


def runs_command_of(job: Job, target: Target) -> bool:
    commands = map(command_key, (*target.commands, "\n".join(target.commands)))
    return not set(commands).isdisjoint(map(command_key, spellings(job.process.argv)))


def attribute(jobs: Sequence[Job], graph: BuildGraph) -> dict[Job, Target]:
    """The target that each job was run for. Jobs that belong to none, as those of `$(shell)` do, are left out."""
    return _Attribution(graph).of(jobs)


class _Attribution:
    def __init__(self, graph: BuildGraph) -> None:
        self._by_command: dict[str, dict[Target, int]] = defaultdict(dict)
        """The targets that have a command, and how many times they are yet to run it."""
        self._by_file: dict[str, Target] = {}
        for target in graph.targets:
            # Under .ONESHELL, a recipe is one command.
            whole = ["\n".join(target.commands)] if len(target.commands) > 1 else []
            for key in map(command_key, target.commands + whole):
                self._by_command[key][target] = self._by_command[key].get(target, 0) + 1
            self._by_file |= dict.fromkeys(target.files if target.commands else (), target)
        self._owners: dict[Job, Target] = {}
        self._jobs: dict[Target, list[Job]] = defaultdict(list)

    def of(self, jobs: Sequence[Job]) -> dict[Job, Target]:
        keys = {job: self._known_key(job) for job in jobs}
        shared: list[Job] = []
        for job, key in keys.items():
            if key and len(self._by_command[key]) == 1:
                self._give(job, next(iter(self._by_command[key])), key)
            elif target := self._maker(job, key):
                self._give(job, target, key)
            elif key:
                shared.append(job)
        self._share_out(jobs, set(shared), keys)
        for job in jobs:
            if job not in self._owners and (job.written or job.runs_tool) and (target := self._most_alike(job)):
                self._give(job, target, "")
        return {job: self._owners[job] for job in jobs if job in self._owners}

    def _known_key(self, job: Job) -> str:
        return next((key for key in map(command_key, spellings(job.process.argv)) if key in self._by_command), "")

    def _give(self, job: Job, target: Target, key: str) -> None:
        self._owners[job] = target
        self._jobs[target].append(job)
        if key:
            self._by_command[key][target] -= 1

    def _maker(self, job: Job, key: str) -> Target | None:
        """The target whose file the job wrote."""
        makers = (self._by_file[path] for path in sorted(job.written) if path in self._by_file)
        return next((target for target in makers if not key or self._by_command[key].get(target, 0) > 0), None)

    def _share_out(self, jobs: Sequence[Job], shared: set[Job], keys: dict[Job, str]) -> None:
        """Give out the jobs whose command many recipes have, such as `mkdir -p obj`.

        Each goes with the nearest job that lacks it.
        """
        waiting: dict[str, list[Job]] = defaultdict(list)
        last: dict[str, Target] = {}
        for job in jobs:
            if job in shared:
                if (target := last.pop(keys[job], None)) and self._by_command[keys[job]][target] > 0:
                    self._give(job, target, keys[job])
                else:
                    waiting[keys[job]].append(job)
            elif target := self._owners.get(job):
                earlier, later = _commands_around(target, keys[job])
                last |= dict.fromkeys(later, target)
                for key in earlier:
                    if waiting[key] and self._by_command[key][target] > 0:
                        self._give(waiting[key].pop(), target, key)
        for key, left in waiting.items():
            self._give_in_turn(left, key)

    def _give_in_turn(self, jobs: list[Job], key: str) -> None:
        """Give jobs with this command to its targets: first those known to have run, then those that always do."""
        counts = self._by_command[key]
        ranked = sorted(counts, key=lambda target: (target not in self._jobs, not target.is_forced))
        turns = [target for target in ranked for _ in range(counts[target])]
        for job, target in zip(jobs, turns, strict=False):
            self._give(job, target, key)

    def _most_alike(self, job: Job) -> Target | None:
        """The target of the unrun command that has this job's rarest word and most of its others, if just one has."""
        words = _operands(next(spellings(job.process.argv), ""))
        candidates = min(filter(None, map(self._unrun_by_word.get, sorted(words))), key=len, default=[])
        scores = [(2 * len(words & others) / (len(words) + len(others)), target) for target, others in candidates]
        highest = max((score for score, _ in scores), default=0)
        best = {target for score, target in scores if score == highest >= LEAST_LIKENESS}
        return best.pop() if len(best) == 1 else None

    @cached_property
    def _unrun_by_word(self) -> dict[str, list[tuple[Target, set[str]]]]:
        index: dict[str, list[tuple[Target, set[str]]]] = defaultdict(list)
        for key, counts in self._by_command.items():
            for target in (target for target, count in counts.items() if count > 0):
                for words in (_operands(command) for command in target.commands if command_key(command) == key):
                    for word in words:
                        index[word].append((target, words))
        return index


def _commands_around(target: Target, key: str) -> tuple[list[str], list[str]]:
    keys = list(map(command_key, target.commands)) if len(target.commands) > 1 else []
    return (keys[: keys.index(key)], keys[keys.index(key) + 1 :]) if key in keys else (keys, keys)


def _operands(command: str) -> set[str]:
    """A command's words without its options, since $(MAKEFLAGS) holds others when make is asked for its graph."""
    return {word.translate(_QUOTING) for word in command.split() if not word.startswith("-")}
