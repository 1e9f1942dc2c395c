"""The two fingerprints, for executors that have a cache of their own."""

from xtrace.lookup.candidate import Candidate, variable_filters
from xtrace.lookup.key.facts import Facts
from xtrace.lookup.key.relocation import relocate
from xtrace.lookup.key.strong import strong_key
from xtrace.lookup.key.weak import make_key
from xtrace.lookup.not_storable import NotStorable
from xtrace.lookup.observe.disk import Disk
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.originals import Originals
from xtrace.lookup.observe.rewind import RewoundDisk
from xtrace.lookup.save.leaks import is_root_in_a_variable
from xtrace.model.action import Action
from xtrace.model.context import Context, context_of
from xtrace.model.digest import Digest
from xtrace.model.errors import XtraceError
from xtrace.model.pathset import Pathset
from xtrace.record.run import Run

_memo = DigestMemo()


def weak_fingerprint(action: Action | Context) -> Digest:
    """A digest of what is known of the action before it runs, apart from its variables."""
    return make_key(context_of(action), _memo).weak


def strong_fingerprint(weak: Digest, pathset: Pathset, action: Action | Context | Run) -> Digest:
    """A digest of the weak fingerprint, the pathset, what its entries pin, and the variables that it names.

    For an action that is the disk as it is now. For a run it is the disk as the run found it, and an XtraceError if
    that can no longer be told.
    """
    if not (isinstance(weak, str) and isinstance(pathset, Pathset)):
        raise XtraceError("strong_fingerprint takes a weak fingerprint, an xtrace.Pathset, and an action or a run")
    disk = RewoundDisk(action, _memo, Originals({}, {})) if isinstance(action, Run) else Disk(context_of(action), _memo)
    facts = Facts.LOCATION if pathset.located or _names_a_root(disk.context, pathset) else Facts.NONE
    candidate = Candidate.of(pathset.entries, facts, filters=variable_filters(pathset))
    try:
        return strong_key(weak, disk.observe(candidate), disk.context)
    except NotStorable as error:
        raise XtraceError(str(error)) from None


def _names_a_root(context: Context, pathset: Pathset) -> bool:
    """Is the command given a root's path? That must pin the run, since another executor does not search outputs."""
    arguments = list(context.action.argv[1:])
    return relocate(arguments, context.roots) != arguments or is_root_in_a_variable(context, pathset.variables)
