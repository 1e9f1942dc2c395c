"""What the command reached beyond its checkout and toolchain. None of this needs declarations."""

import os
from collections.abc import Iterator
from dataclasses import replace

from xtrace.audit.audited_run import AuditedRun
from xtrace.audit.finding import Finding
from xtrace.audit.rules import Level
from xtrace.evidence.run_index import CHANGES, READS
from xtrace.model.pathset import Kind
from xtrace.model.reasons import Reason
from xtrace.tools.programs import ProgramKind, programs_of

_DATAGRAM_FAMILIES = ("inet", "inet6", "packet")
_RANDOM_DEVICES = ("/dev/urandom", "/dev/random")
_SEED_THEMSELVES = programs_of(ProgramKind.INTERPRETER | ProgramKind.BUILD_TOOL)
_HOME_DEEDS = {
    Kind.READ: (READS, "read"),
    Kind.PROBE: (("probe",), "looked at"),
    Kind.MISS: (("miss",), "looked for"),
    Kind.ENUMERATE: (("enumerate",), "listed"),
}
_OBSTACLE_FIXES: dict[str, str] = {
    Reason.STDIN: "name the input as a file, or run the command with </dev/null",
    Reason.DESCRIPTOR: "name the file, rather than hand down a descriptor",
    Reason.SURVIVORS: "wait for background work, and turn off the tool's daemon",
    Reason.CLOCK: (
        "set SOURCE_DATE_EPOCH, or if the time goes only to a log, add a [[rule]] with the trait ignores-clock"
    ),
    Reason.SOCKET: "avoid the socket, even one that stays on this machine",
    Reason.WINE: "keep a wineserver running, and have the program work without other Windows processes",
    Reason.MACHINE: "pass the value in as an argument or a variable",
    Reason.ALLOWLIST: "none is needed: the allowlist asks for this",
}


def check_network(audited: AuditedRun) -> Iterator[Finding]:
    is_ignored = audited.context.matcher(audited.action.ignore)
    own = {*audited.run.temporaries, *(output.path for output in audited.run.pathset.outputs)}
    uses = audited.by_op["socket"]
    addressed = {process for process, _, address in uses if address.rpartition(":")[2].isdigit()}
    for process, _, address in uses:
        name = audited.name(process)
        if address.startswith(("/", "${", "@")):
            if address not in own and not is_ignored(audited.absolute(address)):
                message = f"{name} used the local socket {address}, and what the other end does is not traced"
                fix = "run the tool without its daemon"
                yield audited.finding("network", address, process, message, fix, level=Level.WARNING)
        elif address.rpartition(":")[2].isdigit():
            fix = "fetch what it needs in an earlier step, pinned by checksum, and declare that as an input"
            yield audited.finding("network", address, process, f"{name} used the network address {address}", fix)
        elif address in _DATAGRAM_FAMILIES and process not in addressed:
            message = f"{name} opened an {address} socket that can send without connecting"
            fix = "turn off the tool's use of the network"
            yield audited.finding("network", address, process, message, fix, level=Level.WARNING)


def check_home(audited: AuditedRun) -> Iterator[Finding]:
    action, places = audited.action, audited.places
    is_declared = audited.context.matcher(action.inputs + action.outputs)
    written = {output.path for output in audited.run.pathset.outputs}
    searched = places.search_folders

    def is_private(path: str) -> bool:
        return places.is_in_home(path) and not places.system_folder(path) and not is_declared(path)

    for path in sorted(filter(is_private, written - set(map(os.path.dirname, written)))):
        fix = "point the tool at a folder in the workspace, by its own option or by HOME and XDG_CACHE_HOME"
        for process in audited.users(path, CHANGES):
            message = f"{audited.name(process)} changed {path} in the home folder"
            yield audited.finding("home-access", path, process, message, fix)
    for path, kind, _ in audited.run.pathset.entries:
        if kind not in _HOME_DEEDS or path in written or not is_private(path):
            continue
        is_on_search_path = path in searched or os.path.dirname(path) in searched - {places.home}
        if (kind is Kind.PROBE and audited.was_folder(path)) or (kind is Kind.MISS and is_on_search_path):
            continue
        ops, verb = _HOME_DEEDS[kind]
        level = Level.NOTE if kind is Kind.MISS else Level.WARNING
        fix = "keep what it needs in the workspace, and run it with HOME set to an empty folder"
        for process in audited.users(path, ops):
            message = f"{audited.name(process)} {verb} {path} in the home folder, which differs between users"
            yield audited.finding("home-access", path, process, message, fix, level=level)


def with_cache_folder(finding: Finding, audited: AuditedRun) -> Finding:
    """A finding on a file in a tool's cache, moved to that cache's folder. Its thousands of names keep changing."""
    if finding.rule != "home-access" or not (folder := audited.places.cache_folder(finding.path)):
        return finding
    return replace(finding, path=folder, message=finding.message.replace(finding.path, folder))


def check_random(audited: AuditedRun) -> Iterator[Finding]:
    fix = "give it a fixed seed; if any seed gives as good an output, add a [[rule]] with the trait ignores-random"
    readers = [(process, device) for device in _RANDOM_DEVICES for process, _, _ in audited.by_path.get(device, ())]
    for reader, device in readers:
        if reader in audited.run.obtained.drawers and audited.lineage.names(reader).isdisjoint(_SEED_THEMSELVES):
            yield audited.finding("random", device, reader, f"{audited.name(reader)} read {device}", fix)
    for reason, detail, process in audited.run.obstacles:
        if reason == Reason.RANDOM and process is not None:
            program = audited.roots.rooted(audited.run.processes[process].executable)
            path = next((device for device in _RANDOM_DEVICES if device in detail), program)
            yield audited.finding("random", path, process, detail, fix)


def check_obstacles(audited: AuditedRun) -> Iterator[Finding]:
    """The reasons for not caching that have no rule of their own, each once for each program."""
    told = set()
    have_a_rule = (Reason.RANDOM, Reason.SOCKET) if any(check_network(audited)) else (Reason.RANDOM,)
    for reason, detail, process in audited.run.obstacles:
        if reason == Reason.INCOMPLETE:
            fix = "use the default backend, and see `xtrace doctor`"
            yield audited.finding("unchecked", "", process, f"the trace is incomplete: {detail}", fix)
        elif reason not in have_a_rule and (key := (reason, audited.name(process))) not in told:
            told.add(key)
            fix = _OBSTACLE_FIXES.get(reason, "avoid this, or if it cannot reach the outputs, --ignore its path")
            if audited.name(process) == "ninja":  # Its log keeps it out of the cache whatever else is mended.
                fix = "cache its steps rather than the whole, with `xtrace build`"
            yield audited.finding("uncacheable", "", process, f"the run cannot be cached: {detail}", fix)
