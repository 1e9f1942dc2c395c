"""The HTML page of a recorded run or build."""

from typing import BinaryIO

from xtrace.audit.formats.html import render_recorded
from xtrace.export.request import ExportRequest


def write_page(request: ExportRequest, file: BinaryIO) -> None:
    file.write(render_recorded(request.run, request.timeline(), request.result).encode())
