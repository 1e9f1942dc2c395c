"""Which names in a compile's command line were drawn at random, as those of configure checks are.

A wrong guess costs nothing. A result that depends on such a name is pinned to it, as it would be to a root's path.
"""

import re

from xtrace.build.request import StepRequest
from xtrace.model.drawn_names import RootsWithDrawnNames
from xtrace.model.roots import Roots
from xtrace.tools.programs import ProgramKind, program_name, programs_of

# CMake's target; then the folders of CMake, Python's tempfile, mktemp and the Linux kernel.
_DRAWN = re.compile(
    r"(?<![^/])(?:cmTC_[0-9a-f]{5}(?=\.dir/|$)"
    r"|(?:TryCompile-[A-Za-z0-9]{6}|tmp[a-z0-9_]{8}|tmp\.[A-Za-z0-9]{10}|\.tmp_\d+)(?=/))"
)
_DRIVERS = programs_of(ProgramKind.DRIVER) - {"rustc"}
_GLUED_PATH = re.compile(r"-[IL]")


def roots_of_step(roots: Roots, request: StepRequest) -> Roots:
    if program_name(request.executable) not in _DRIVERS:
        return roots
    found = [name for path in (f"{request.cwd}/", *request.argv[1:]) for name in _DRAWN.findall(path)]
    names = [name for name in dict.fromkeys(found) if not any(name in folder for folder in roots.folders.values())]
    if not names or not _only_lead_to_files(names, request.argv, request.cwd):
        return roots
    return RootsWithDrawnNames(roots.folders, names)


def _only_lead_to_files(names: list[str], argv: list[str], cwd: str) -> bool:
    """Do these names only locate files in this command?

    Code may compute with a macro or a seed. The rules for prefix maps take it that a map hides all that may move.
    """
    pairs = list(zip(["", *argv], argv, strict=False))
    sources = [cwd, *(word for previous, word in pairs if previous != "-o")]
    names_a_source = any(name in word for word in sources for name in names)
    for previous, word in pairs:
        if word.startswith("@") or (names_a_source and ("-prefix-map" in word or "-compilation-dir" in word)):
            return False
        is_value = previous in ("-D", "-U", "-mllvm", "--param") or previous.startswith("-X")
        is_option = word.startswith("-") and not _GLUED_PATH.match(word)
        if (is_value or is_option or "=" in word) and any(name in word for name in names):
            return False
    return True
