"""What the command used, against the inputs that were declared for it."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

from xtrace.audit.audited_run import AuditedRun, add_flag, has_wildcard, rooted_glob, wildcard_part
from xtrace.audit.depfiles import Depfile, find_depfiles, rooted_spellings
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.evidence.run_index import READS
from xtrace.model.paths import is_within
from xtrace.model.pathset import Entry, Kind
from xtrace.tools.programs import BUILD_TOOLS, COMPILERS, LINKERS, MAKES, ProgramKind, programs_of

_SEARCHERS = COMPILERS | LINKERS | BUILD_TOOLS | programs_of(ProgramKind.SEARCHER)
# Python and the JVM look for these whatever the program is.
_RUNTIME_SEARCH = re.compile(r"/(__pycache__|pyvenv\.cfg|pybuilddir\.txt|\.hotspot\w+|hsperfdata_[^/]+)(/|$)")
# Compilers leave these out of their depfiles, and build tools know of them in other ways.
_NEVER_IN_DEPFILES = (".gch", ".pch", ".pcm", ".gcm", ".rlib", ".rmeta", ".so", ".pyc")


def check_inputs(audited: AuditedRun) -> Iterator[Finding]:
    if audited.action.inputs:
        yield from _UndeclaredUse(audited).findings()


class _UndeclaredUse:
    def __init__(self, audited: AuditedRun) -> None:
        action = audited.action
        self._audited = audited
        self._is_input = audited.context.matcher(action.inputs)
        self._is_globbed = audited.context.matcher(filter(has_wildcard, action.inputs))
        self._is_output = audited.context.matcher(action.outputs)
        self._in_depfiles = {path for depfile in find_depfiles(audited) for path in depfile.prerequisites}
        self._written = {output.path for output in audited.run.pathset.outputs}

    def findings(self) -> Iterator[Finding]:
        judges = {Kind.READ: self._read, Kind.PROBE: self._probe, Kind.MISS: self._miss, Kind.ENUMERATE: self._listing}
        for entry in self._audited.run.pathset.entries:
            if not self._is_declared(entry.path) and not self._audited.places.system_folder(entry.path):
                yield from judges.get(entry.kind, self._link)(entry)

    def _is_declared(self, path: str) -> bool:
        return path in self._in_depfiles or self._is_input(self._audited.absolute(path))

    def _is_made(self, path: str) -> bool:
        return path in self._written or self._is_output(self._audited.absolute(path))

    def _read(self, entry: Entry) -> Iterator[Finding]:
        audited, path = self._audited, entry.path
        if self._is_bytecode_of_declared(path):
            return
        if self._is_output(audited.absolute(path)):
            deed, level = f"used what an earlier run left in the output {path}", Level.WARNING
            fix = f"remove it before the command runs, or {add_flag('--input', path, audited)}"
        else:
            deed, level = f"read {path}, which is not a declared input", Level.ERROR
            fix = add_flag("--input", path, audited)
        for process in audited.users(path, READS):
            yield audited.finding("undeclared-read", path, process, f"{audited.name(process)} {deed}", fix, level=level)

    def _is_bytecode_of_declared(self, path: str) -> bool:
        folder, found, name = path.rpartition("/__pycache__/")
        return bool(found) and self._is_declared(f"{folder}/{name.partition('.')[0]}.py")

    def _probe(self, entry: Entry) -> Iterator[Finding]:
        if not self._audited.was_folder(entry.path) and not self._is_made(entry.path):
            for process in self._audited.users(entry.path, ("probe", "symlink")):
                yield self._tested(entry.path, process, "which exists and is not a declared input", Level.ERROR)

    def _link(self, entry: Entry) -> Iterator[Finding]:
        """Findings on an undeclared link. One on the way to a file needs declaring only if it is in the checkout."""
        absolute = self._audited.absolute(entry.path)
        leads_to_declared = os.path.isdir(absolute) and any(path.startswith(f"{absolute}/") for path in self._declared)
        if entry.path.startswith("${") and not leads_to_declared and not self._is_made(entry.path):
            for process in self._audited.users(entry.path, ("symlink",)):
                yield self._tested(entry.path, process, "a link that is not a declared input", Level.WARNING)

    def _miss(self, entry: Entry) -> Iterator[Finding]:
        audited, path = self._audited, entry.path
        if self._is_made(path) or self._is_search(path):
            return
        for process in audited.users(path, ("miss",)):
            if process is not None and audited.lineage.names(process).isdisjoint(_SEARCHERS):
                yield self._tested(path, process, "which is absent here and is not a declared input", Level.WARNING)

    def _is_search(self, path: str) -> bool:
        """Is this miss a routine search, as for settings in the folders above the checkout or in the home folder?"""
        places, name = self._audited.places, os.path.basename(path)
        if path.startswith("/") and (name.startswith(".") or places.is_in_home(path) or self._is_upward_search(path)):
            return True
        is_on_search_path = self._audited.absolute(path) in places.search_folders or name in self._names_found
        return is_on_search_path or bool(_RUNTIME_SEARCH.search(path))

    def _is_upward_search(self, path: str) -> bool:
        folder, name = os.path.split(path)
        return is_within(self._audited.roots.workspace, folder) and f"${{ROOT}}/{name}" in self._audited.by_path

    def _tested(self, path: str, process: int | None, remark: str, level: Level) -> Finding:
        audited = self._audited
        message, fix = f"{audited.name(process)} looked for {path}, {remark}", add_flag("--input", path, audited)
        return audited.finding("undeclared-probe", path, process, message, fix, level=level)

    def _listing(self, entry: Entry) -> Iterator[Finding]:
        audited, path = self._audited, entry.path
        if self._is_made(path) or _RUNTIME_SEARCH.search(path) or self._has_declared_members(path):
            return
        for process in audited.users(path, ("enumerate",)):
            if process is None or not self._lists_only_to_search(process, path):
                message = f"{audited.name(process)} listed {path}, whose members are not all declared inputs"
                fix = f"{add_flag('--input', path, audited)}, or a glob for the members that count"
                yield audited.finding("undeclared-enumeration", path, process, message, fix)

    def _has_declared_members(self, folder: str) -> bool:
        """Does a glob such as `src/*.c` declare that the command depends on which files this folder has?"""
        prefix = f"{self._audited.absolute(folder)}/"
        return self._is_globbed(f"{prefix}*") or prefix in self._globbed_folders

    def _lists_only_to_search(self, process: int, folder: str) -> bool:
        """Did the process list the folder in place of trying names in it, as make and Python's `import` do?"""
        audited = self._audited
        names = audited.lineage.names(process)
        if "python" in names:
            return not folder.startswith("${") or folder in self._python_folders
        return not names.isdisjoint(MAKES)

    @cached_property
    def _declared(self) -> set[str]:
        return self._audited.context.expand(self._audited.action.inputs)

    @cached_property
    def _globbed_folders(self) -> set[str]:
        """Each folder, with a final slash, in which a wildcard chose a file or a folder on the way to one."""
        audited = self._audited
        folders: set[str] = set()
        for glob in filter(has_wildcard, audited.action.inputs):
            pattern = wildcard_part(glob)
            for path in audited.context.expand([glob]):
                parts = path.split("/")
                depth = len(parts) if "**" in pattern else pattern.count("/") + 1
                folders.update("/".join(parts[:-up]) + "/" for up in range(1, depth + 1))
        return folders

    @cached_property
    def _python_folders(self) -> set[str]:
        sources = (path for path, _, _ in self._audited.run.pathset.entries if path.endswith(".py"))
        return set(map(os.path.dirname, sources))

    @cached_property
    def _names_found(self) -> set[str]:
        """The names of the files that were found. A miss of such a name elsewhere is a step along a search path."""
        found = (access for op in ("read", "exec", "symlink") for access in self._audited.by_op[op])
        return {os.path.basename(access.path) for access in found}


def check_unused_inputs(audited: AuditedRun) -> Iterator[Finding]:
    """Findings on declared inputs that were never used. Each change to one misses the cache for nothing."""
    if audited.run.returncode or not audited.action.inputs:
        return
    roots = audited.roots
    used = set(map(audited.absolute, audited.by_path))
    listed = {audited.absolute(access.path) for access in audited.by_op["enumerate"]}
    for glob in audited.action.inputs:
        files = sorted(audited.context.expand([glob]))
        unused = [path for path in files if path not in used and os.path.realpath(path) not in used]
        # Listing a folder uses the names of the files that a wildcard chose in it.
        unused = [path for path in unused if not (has_wildcard(glob) and os.path.dirname(path) in listed)]
        if len(unused) == len(files) and not any(map(audited.context.matcher([glob]), used)):
            path = roots.rooted(files[0]) if len(files) == 1 else rooted_glob(glob, audited)
            message = f"{path} is a declared input, but {'was not used' if files else 'does not exist'}"
            yield audited.finding("unused-input", path, None, message, f"remove {glob} from the inputs")
        elif unused:
            path, others = roots.rooted(unused[0]), f" and {len(unused) - 1:,} more" if unused[1:] else ""
            message = f"{glob} also covers {path}{others}, which the command did not use"
            fix = "narrow the glob, since a change to any file that it covers misses the cache"
            yield audited.finding("unused-input", path, None, message, fix, level=Level.NOTE)


def check_depfiles(audited: AuditedRun) -> Iterator[Finding]:
    """Findings on files that a step read and its depfile does not name. Other declarations replace this check."""
    by_step: dict[int, list[Depfile]] = defaultdict(list)
    # The graph of make or ninja may name what a depfile does not, and has a check of its own.
    jobs = audited.invocations.job_of
    for depfile in () if audited.action.inputs else find_depfiles(audited):
        if depfile.step is not None and depfile.step not in jobs:
            by_step[depfile.step].append(depfile)
    known = {step: _known_to(step, files, audited) for step, files in by_step.items()}
    for path in audited.files_read if known else ():
        if audited.places.system_folder(path) or path.endswith(_NEVER_IN_DEPFILES):
            continue
        for process in audited.users(path, READS):
            step = next((above for above in audited.lineage.upwards(process) if above in known), None)
            if process is None or step is None or path in known[step] or audited.lineage.names(process) & LINKERS:
                continue
            depfile_path = by_step[step][0].path
            message = f"{audited.name(process)} read {path}, which the depfile {depfile_path} does not name"
            fix = f"have {audited.name(step)} name {audited.spell(path)} in the depfile (-MD names more than -MMD)"
            yield audited.finding("undeclared-read", path, process, message, fix)


def _known_to(step: int, depfiles: list[Depfile], audited: AuditedRun) -> set[str]:
    """The files that a step's starter knows it to depend on: those in its depfiles and on its command line."""
    known = {path for depfile in depfiles for path in depfile.prerequisites}
    for process in (audited.run.processes[index] for index in audited.lineage.upwards(step)):
        words = [word.rpartition("=")[2].removeprefix("@") for word in (process.executable, *process.argv)]
        known.update(rooted_spellings([word for word in words if word[:1] not in "-"], process.cwd, audited))
    return known
