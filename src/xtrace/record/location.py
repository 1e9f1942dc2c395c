"""Whether a program without a rule learned where a root really is."""

from xtrace.model.roots import Roots
from xtrace.record.notes import Notes
from xtrace.record.programs import Program, Programs
from xtrace.record.rules import Trait


def learned_location(notes: Notes, programs: Programs, roots: Roots) -> bool:
    if not roots.deepest_first:
        return False
    told = {programs[process] for process, path in notes.told_places if roots.rooted(path) != path}
    return any(_knows(program, program in told, roots) for program in programs.all)


def _knows(program: Program, was_told: bool, roots: Roots) -> bool:
    words = "\0".join([*program.process.argv[:1], *program.arguments])
    if (was_told or "PWD" in words) and not program.has(Trait.IGNORES_CWD):
        return True
    is_given = any(label in words or folder in words for label, folder in roots.deepest_first)
    return is_given and not program.has(Trait.IGNORES_ROOT_ARGUMENTS)
