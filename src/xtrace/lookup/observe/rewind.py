"""The disk as a run found it, worked out after the run. Where that cannot be done for certain, the run is refused."""

import os
from collections import defaultdict
from collections.abc import Sequence
from stat import S_IFMT, S_ISDIR, S_ISLNK, S_ISREG

from xtrace.lookup.candidate import Candidate
from xtrace.lookup.not_storable import NotStorable, UnknownOldListing
from xtrace.lookup.observe.disk import UNREADABLE, Disk, Members, ObservedPathset
from xtrace.lookup.observe.identity import describe_links
from xtrace.lookup.observe.kernel_files import KERNEL_FOLDERS
from xtrace.lookup.observe.memo import DigestMemo
from xtrace.lookup.observe.originals import Originals, listing_digest, stamp_name
from xtrace.lookup.observe.stamps import (
    ABSENT,
    CTIME,
    ERROR,
    MODE,
    NOT_A_FOLDER,
    Stamp,
    Status,
    may_have_changed_since,
    stamp_all,
    stamp_of,
)
from xtrace.lookup.observe.wine import other_cases, wine_pins
from xtrace.model.digest import Digest
from xtrace.model.pathset import Kind
from xtrace.model.reasons import Reason
from xtrace.record.fs.states import States, unpack
from xtrace.record.run import Run
from xtrace.trace.events import State

_CHANGES = frozenset({"write", "create", "mkdir", "link", "rename", "delete"})


class RewoundDisk(Disk):
    """A Disk that answers as of the start of a run. Raises NotStorable where it cannot."""

    def __init__(self, run: Run, memo: DigestMemo, originals: Originals) -> None:
        super().__init__(run.context, memo)
        self.present = Disk(run.context, memo)
        self._run, self._originals = run, originals
        roots = run.context.roots
        self._outputs = set(roots.all_absolute(output.path for output in run.pathset.outputs))
        self._outputs_in: defaultdict[str, list[str]] = defaultdict(list)
        for path in self._outputs:
            self._outputs_in[os.path.dirname(path)].append(path)
        self._tops = tuple({"/".join(path.split("/", 2)[:2]) for path in self._outputs})
        before = States.of(run.before)
        self._found = dict(zip(roots.all_absolute(before.packed), before.packed.values(), strict=True))
        absent = set(() if run.context.locate else before.absent)
        missed = roots.all_absolute(
            [path for path, kind, _ in run.pathset.entries if path not in absent and kind is Kind.MISS]
        )
        present = self.present.statuses(missed)
        self._statuses.update(dict.fromkeys([*self._outputs, *roots.all_absolute(absent)], ABSENT))
        self._statuses.update((path, self._missed(path, now)) for path, now in zip(missed, present, strict=True))
        self._statuses.update(self._found)

    def observe(self, candidate: Candidate) -> ObservedPathset:
        observed = super().observe(candidate)
        if observed.linked_folders:
            raise self._changed(observed.linked_folders[0])
        return observed

    def digest(self, path: str, stamp: Stamp) -> Digest:
        if path not in self._outputs:
            if self.present.stamp(path) != stamp and not path.startswith(KERNEL_FOLDERS):
                raise self._changed(path)
            return super().digest(path, stamp)
        if digest := self._originals.contents.get(stamp_name(stamp)) or self.memo.recall(stamp):
            return digest
        raise NotStorable(
            Reason.INPUT_OVERWRITTEN, f"{self._rooted(path)} was read and changed, and its old content is unknown"
        )

    def link_text(self, path: str) -> str:
        state = self._before(path)
        if state and S_ISLNK(state.mode) and state.link:
            return state.link
        if self.present.stamp(path) != self.stamp(path):
            raise self._changed(path)
        return super().link_text(path)

    def identity(self, path: str) -> str:
        """The owner and attributes of what the run replaced are lost. A replay checks that they are plain."""
        state = self._before(path)
        return describe_links(state.mode, state.links) if state and path in self._outputs else super().identity(path)

    def members(self, path: str) -> Members:
        outputs = self._outputs_in.get(path, [])
        removed = path in self._outputs and S_IFMT(self.present.stamp(path)[MODE]) != S_IFMT(self.stamp(path)[MODE])
        members = {} if removed else self.present.members(path)
        for output in outputs:
            members.pop(os.path.basename(output), None)
        other_members = [os.path.join(path, name) for name in self.unignored(path, members)]
        members |= {os.path.basename(o): S_IFMT(state.mode) for o in outputs if (state := self._before(o))}
        self._check_listing(path, members, other_members)
        return members

    def names_in(self, folder: str) -> list[str]:
        existed = {os.path.basename(path): path in self._found for path in self._outputs_in.get(folder, ())}
        return [name for name in dict.fromkeys([*super().names_in(folder), *existed]) if existed.get(name, True)]

    def ask_wine(self, entries: Sequence[str]) -> dict[str, str]:
        pins = wine_pins(entries, self.context, self.names_in, self._run.started_ns)
        for path in other_cases(pins, self.context):
            # The run would have gone on to use a name that was there in time.
            is_used = path in self._found or any(found.startswith(f"{path}/") for found in self._found)
            if not is_used and may_have_changed_since(self.present.stamp(path), self._run.started_ns):
                raise self._changed(path)
        return pins

    def on_unreadable(self, path: str, error: OSError) -> str:
        if isinstance(error, PermissionError) and not S_ISREG(self.stamp(path)[MODE]):
            return UNREADABLE
        if isinstance(error, PermissionError):
            raise NotStorable(Reason.INPUT_UNREADABLE, f"{self._rooted(path)} can be run but not read")
        raise self._changed(path)

    def _before(self, path: str) -> State | None:
        return unpack(self._found[path]) if path in self._found else None

    def _missed(self, path: str, now: Status) -> Status:
        """The error that the run met, which is today's unless the run changed a folder on the way."""
        status = now if stamp_of(now)[ERROR] else ABSENT
        if not path.startswith(self._tops):
            return status
        while path := path.rpartition("/")[0]:
            if path in self._outputs:
                state = self._before(path)
                status = NOT_A_FOLDER if state and not S_ISDIR(state.mode) else ABSENT
        return status

    def _check_listing(self, folder: str, members: Members, other_members: list[str]) -> None:
        """Did someone else add or remove a member while the command ran?"""
        started_ns = self._run.started_ns
        # Stamped anew, since only a stamp from after the listing vouches for it.
        (stamp,) = stamp_all([self.locate(folder)])
        if folder.startswith(KERNEL_FOLDERS) or not (stamp[ERROR] or may_have_changed_since(stamp, started_ns)):
            return
        old_digest = self._originals.listings.get(folder)
        if not self._was_changed_by_run(folder) or (old_digest and old_digest != listing_digest(self, folder, members)):
            raise self._changed(folder)
        if not old_digest and stamp[CTIME] > self._run.ended_ns:
            raise UnknownOldListing(Reason.INPUT_CHANGED, f"{self._rooted(folder)} changed after the command ended")
        # A member that is a folder also changes when the run writes in it.
        stamps = zip(other_members, self.present.stamps(other_members), strict=True) if not old_digest else ()
        if any(may_have_changed_since(s, started_ns) and not self._was_changed_by_run(path) for path, s in stamps):
            raise UnknownOldListing(
                Reason.INPUT_CHANGED, f"a member of {self._rooted(folder)} changed while the command ran"
            )

    def _was_changed_by_run(self, folder: str) -> bool:
        if folder in self._outputs or folder in self._outputs_in:
            return True
        rooted = self._rooted(folder)
        if rooted in map(os.path.dirname, self._run.temporaries):  # Those of a step are not among the accesses.
            return True
        return any(op in _CHANGES and os.path.dirname(path) == rooted for _, op, path in self._run.accesses)

    def _changed(self, path: str) -> NotStorable:
        return NotStorable(Reason.INPUT_CHANGED, f"{self._rooted(path)} changed while the command ran, or since")

    def _rooted(self, path: str) -> str:
        return self.context.roots.rooted(path)
