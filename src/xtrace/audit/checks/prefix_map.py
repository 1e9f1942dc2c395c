"""The advice to map a folder's path out of compiled code, spelt so that it holds wherever the checkout is."""

import os
import shlex

from xtrace.audit.audited_run import AuditedRun
from xtrace.tools.programs import ProgramKind, programs_of

C_COMPILERS = programs_of(ProgramKind.FRONT_END)

_FOR_CMAKE = (
    "add to CMakeLists.txt, before its targets: "
    "`add_compile_options(-ffile-prefix-map=${CMAKE_SOURCE_DIR}=. -ffile-prefix-map=${CMAKE_BINARY_DIR}=.)`"
)
_FILES_OF_TOOLS = {"make": "the makefile", "ninja": "the ninja file"}


def c_prefix_map_fix(folder: str, writer: int | None, audited: AuditedRun) -> str:
    if folder != audited.places.home and audited.is_cmake_build:
        return _FOR_CMAKE
    return _flag_fix("-ffile-prefix-map", folder, _compiler(writer, C_COMPILERS, audited), audited)


def rust_prefix_map_fix(folder: str, writer: int | None, audited: AuditedRun) -> str:
    if not audited.ran("cargo"):
        return _flag_fix("--remap-path-prefix", folder, _compiler(writer, frozenset({"rustc"}), audited), audited)
    spelling = _in_shell(folder, audited.first_process(frozenset({"cargo"})), audited)
    return f"run cargo with RUSTFLAGS=--remap-path-prefix={spelling}=."


def _flag_fix(flag: str, folder: str, compiler: int | None, audited: AuditedRun) -> str:
    spelling = _in_shell(folder, compiler, audited)
    job = None if compiler is None else audited.invocations.job_of.get(compiler)
    if not job:
        return f"compile with {flag}={spelling}=."
    return f"in {_FILES_OF_TOOLS[job.invocation.tool]}, compile with {flag}={spelling.replace('$', '$$')}=."


def _compiler(writer: int | None, names: frozenset[str], audited: AuditedRun) -> int | None:
    """The compiler whose flags decide what an output holds.

    A library or a program only inherits the path, so for those the first compiler of the run stands in.
    """
    above = [index for index in audited.lineage.upwards(writer) if audited.lineage.names(index) & names]
    return above[-1] if above and "-c" in audited.run.processes[above[-1]].argv else audited.first_process(names)


def _in_shell(folder: str, process: int | None, audited: AuditedRun) -> str:
    """As the shell that starts the process can name the folder. Like a compiler, $PWD keeps a link on the way."""
    cwd = audited.context.cwd if process is None else audited.run.processes[process].cwd
    relative = os.path.relpath(os.path.realpath(folder), cwd)
    if relative == ".":
        return '"$PWD"'
    return '"$HOME"' if folder == audited.places.home else f'"$(cd {shlex.quote(relative)} && pwd)"'
