"""Findings that one change fixes are told together."""

import re
from collections.abc import Iterable

from xtrace.audit.finding import Finding

_MEMBER_OR_NUMBER = re.compile(r"^ \(.*?\)(?= holds)|\d+")


def by_fix(findings: Iterable[Finding]) -> list[list[Finding]]:
    """The findings, grouped by their fix.

    Each group is of one rule and level. They come in the order of their first findings.
    """
    groups: dict[tuple[str, str, str], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.level, finding.rule, finding.fix), []).append(finding)
    return list(groups.values())


def split_repeats(group: list[Finding]) -> tuple[list[Finding], list[Finding]]:
    """Of those after the first: the ones that say the same of another path, and the ones that say something else."""
    first, *others = group
    is_repeat = [bool(other.path) and _apart_from_path(other) == _apart_from_path(first) for other in others]
    pairs = list(zip(others, is_repeat, strict=True))
    return [other for other, repeats in pairs if repeats], [other for other, repeats in pairs if not repeats]


def targets_text(group: list[Finding]) -> str:
    """Such as `a.o at ${ROOT}/Makefile:12, and 3 more`. Empty outside make and ninja."""
    targets = list(dict.fromkeys(finding.within for finding in group if finding.within))
    return "".join(map(str, targets[:1])) + (f", and {len(targets) - 1:,} more" if targets[1:] else "")


def _apart_from_path(finding: Finding) -> str:
    return _MEMBER_OR_NUMBER.sub("", finding.message.replace(finding.path, "", 1))
