"""The HTML page of a recorded run or build."""

from typing import BinaryIO

from xtrace.audit.formats.html import render_recorded
from xtrace.export.subject import Subject


def write_page(subject: Subject, file: BinaryIO) -> None:
    file.write(render_recorded(subject.run, subject.timeline()).encode())
