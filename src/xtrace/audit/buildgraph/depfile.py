"""A depfile that a build tool will load."""

import os
import re

from xtrace.audit.depfiles import parse_depfile
from xtrace.record.response_files import read_small_file


def read_depfile(folder: str, name: str) -> list[tuple[list[str], list[str]]]:
    """The targets and prerequisites of each rule. There is none if it is missing or is some other kind of file."""
    text = os.fsdecode(read_small_file(os.path.join(folder, name)) or b"")
    lines = (line.strip() for line in re.sub(r"\\\r?\n", " ", text).split("\n"))
    rules = [parse_depfile(line) for line in lines if line and not line.startswith("#")]
    return [] if None in rules else [rule for rule in rules if rule and rule[1]]
