"""A baseline: the findings that a build had when it was adopted, so that only new ones fail it."""

import json
import os
from collections.abc import Iterable

from xtrace.audit.finding import Finding
from xtrace.model.document import VersionError, check_format, field, optional_field, parse_json
from xtrace.model.errors import XtraceError

FORMAT = "xtrace-baseline"
VERSION = 1
SIZE_LIMIT = 256 << 20
_HEAD = 4096

Baseline = frozenset[tuple[str, str, str, str]]


def read_baseline(path: str) -> Baseline:
    try:
        with open(path, "rb") as file:
            data = file.read(SIZE_LIMIT + 1)
        if len(data) > SIZE_LIMIT:
            raise XtraceError(f"it is over the limit of {SIZE_LIMIT >> 20} MiB")
        document = parse_json(data)
        check_format(document, FORMAT, VERSION)
        return frozenset(map(_identity, field(document, "findings", list)))
    except FileNotFoundError:
        raise XtraceError(f"there is no baseline {path!r}; --update-baseline makes one") from None
    except OSError as error:
        raise XtraceError(f"cannot read the baseline {path!r}: {error.strerror}") from None
    except XtraceError as error:
        raise type(error)(f"cannot use the baseline {path!r}: {error}") from None


def check_replaceable(path: str) -> None:
    """Raise XtraceError unless the file may be written anew as a baseline.

    A missing or damaged one may, but not one of another version, nor any other file.
    """
    if not os.path.isfile(path):
        return
    try:
        read_baseline(path)
    except VersionError:
        raise
    except XtraceError:
        with open(path, "rb") as file:
            head = file.read(_HEAD).replace(b"\0", b"")  # As good as decoding UTF-16 or UTF-32.
        if head.strip() and FORMAT.encode() not in head:
            raise XtraceError(f"{path!r} is no baseline, so --update-baseline leaves it alone") from None


def _identity(record: object) -> tuple[str, str, str, str]:
    factor, target = (optional_field(record, name, str) or "" for name in ("factor", "target"))
    return field(record, "rule", str), field(record, "path", str), factor, target


def baseline_text(findings: Iterable[Finding]) -> str:
    """The text of a baseline file: sorted, with one finding to a line, since it is kept in version control."""
    lines = [
        json.dumps(
            {"rule": rule, "path": path}
            | ({"factor": factor} if factor else {})
            | ({"target": target} if target else {})
        )
        for rule, path, factor, target in sorted({finding.identity for finding in findings})
    ]
    listed = ",".join(f"\n  {line}" for line in lines)
    return f'{{"format": "{FORMAT}", "version": {VERSION}, "findings": [{listed}\n]}}\n'
