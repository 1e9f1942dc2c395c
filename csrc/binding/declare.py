"""Turns binding.h into a module for cffi, so that no C is parsed when xtrace starts: declare.py HEADER MODULE."""

import sys
from pathlib import Path

from cffi import FFI

ffi = FFI()
ffi.cdef(Path(sys.argv[1]).read_text())
ffi.set_source("xtrace._native.declarations", None)
ffi.emit_python_code(sys.argv[2])
