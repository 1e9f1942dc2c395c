"""Which traits the tool rules give each process of a run."""

import os
import re
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

from xtrace.model.context import Context
from xtrace.record.derive.program_inputs import ProgramInputs, SharedInputs
from xtrace.record.events.observations import Observations
from xtrace.record.fs.tree import Tree
from xtrace.tools.rules import Rule, Trait, builtin_rules, parse_rules
from xtrace.trace.events import Process

# The steps of a build read mostly the same files.
_PATHS_REMEMBERED = 4096


class Program(ProgramInputs):
    """A program and its forks, with the traits that the rules give it."""

    def __init__(
        self, process: Process, parent: "Program | None", shared: SharedInputs, user_rules: Sequence[Rule]
    ) -> None:
        super().__init__(process, parent, shared)
        self._user_rules = user_rules
        self._met: dict[Trait, list[Rule]] = {}

    def has(self, trait: Trait) -> bool:
        return bool(self._rules_giving(trait))

    def has_for(self, trait: Trait, path: str) -> bool:
        rules = self._rules_giving(trait)
        return bool(rules) and any(rule.covers(path) for rule in rules)

    def rule_names(self, trait: Trait) -> set[str]:
        """The names of the built-in rules that give it the trait. An empty name stands for a rule of the user's."""
        return {"" if rule in self._user_rules else rule.name for rule in self._rules_giving(trait)}

    def _rules_giving(self, trait: Trait) -> list[Rule]:
        if trait not in self._met:
            self._met[trait] = [rule for rule in self._rules.get(trait, ()) if self._meets(rule, trait.relaxes)]
        return self._met[trait]

    @cached_property
    def _rules(self) -> dict[Trait, list[Rule]]:
        executable, argv = self.process.executable, self.process.argv
        called = os.path.basename(argv[0]) if argv else ""
        # A binary in the workspace may be anything, whatever its name.
        rules = _builtin_rules_for(self.name, called, trusted=not self._shared.is_in_workspace(executable))
        if not self._user_rules:
            return rules
        names = {self.name, os.path.basename(executable), called, *self._script_names()}
        rules = {trait: list(rows) for trait, rows in rules.items()}
        for rule in self._user_rules:
            for trait in rule.traits if any(map(rule.programs.match, names)) else ():
                rules.setdefault(trait, []).append(rule)
        return rules

    def _meets(self, rule: Rule, relaxes: bool) -> bool:
        """Does the program meet the conditions of the rule? What is not known counts against relaxing."""
        if rule.when and not any(map(rule.when.match, self.arguments)):
            return self._has_unknown_arguments and not relaxes
        if rule.unless and (any(map(rule.unless.match, self.arguments)) or (self._has_unknown_arguments and relaxes)):
            return False
        if rule.when_reads and not any(map(_remembering(rule.when_reads), self._paths_wanted)):
            return False
        if rule.unless_finds and any(map(rule.unless_finds.match, self._paths_found)):
            return False
        if rule.when_writes and not any(map(rule.when_writes.match, self.paths_written())):
            return False
        if rule.when_mentions and not self._may_mention(rule, rule.when_mentions):
            return False
        mentions = rule.unless_mentions
        if mentions and mentions.search(self._shared.expandable_values):
            return False
        return not (mentions and any(text is None or mentions.search(text) for text in self._texts(rule)))

    def _may_mention(self, rule: Rule, words: re.Pattern[bytes]) -> bool:
        # A stamp too many costs a miss after a touch. Other traits would keep every piped script from the cache.
        if Trait.USES_TIMES in rule.traits and self.has_piped_script:
            return True
        return any(text and words.search(text) for text in self._texts(rule))


class Programs:
    """The programs of a run. Indexing by a process gives the program that it belongs to."""

    def __init__(self, processes: Sequence[Process], context: Context, tree: Tree, observed: Observations) -> None:
        self.processes = processes
        self.all: list[Program] = []
        self._by_process: list[Program] = []
        shared, user_rules = SharedInputs(context, tree, observed), parse_rules(context.rules)
        for process in processes:
            parent = None if process.parent_index is None else self._by_process[process.parent_index]
            if parent and not process.executed:
                program = parent
            else:
                self.all.append(program := Program(process, parent, shared, user_rules))
            program.indexes.append(process.index)
            self._by_process.append(program)

    def __getitem__(self, process: int) -> Program:
        return self._by_process[process]


@lru_cache(maxsize=1024)
def _builtin_rules_for(name: str, called: str, *, trusted: bool) -> dict[Trait, list[Rule]]:
    """The rules by trait. The name in argv[0], `called`, is enough to tighten the defaults, but not to relax them."""
    rules: dict[Trait, list[Rule]] = {}
    for rule in builtin_rules():
        is_it, may_be_it = rule.programs.match(name), rule.programs.match(called)
        for trait in rule.traits:
            if (is_it and trusted) if trait.relaxes else (is_it or may_be_it):
                rules.setdefault(trait, []).append(rule)
    return rules


@lru_cache(maxsize=16)
def _remembering(pattern: re.Pattern[str]) -> Callable[[str], object]:
    return lru_cache(maxsize=_PATHS_REMEMBERED)(pattern.match)
