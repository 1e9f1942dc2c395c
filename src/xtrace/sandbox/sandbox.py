"""One use of the sandbox, from planning it to moving the outputs out.

The cache works inside it: a lookup examines the files that the command would see, and a hit is replayed into the
root folder. So the outputs of a hit and of a run come out in the same way.
"""

import copy
import json
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import NamedTuple, Self

from xtrace.model.context import Context
from xtrace.model.errors import XtraceError
from xtrace.model.reasons import Reason
from xtrace.record.run import Obstacle, Run
from xtrace.sandbox.bubblewrap import View, traced_command
from xtrace.sandbox.copying import walk
from xtrace.sandbox.declarations import DeclaredOutputs, GlobScope
from xtrace.sandbox.environment import clean_environment, visible_search_path
from xtrace.sandbox.fixed_times import with_fixed_times, without_fixed_stamps
from xtrace.sandbox.images.catalog import Image
from xtrace.sandbox.layout import LayoutItem, Role, plan_layout
from xtrace.sandbox.move_outputs import OutputMover
from xtrace.sandbox.root import SandboxRoot
from xtrace.sandbox.scratch import remove_tree

VERSION = 1
"""Of the plan's file, and of what the sandbox shows: it is in the weak fingerprint."""


class _Plan(NamedTuple):
    """What is saved, beside the layout, between `prepare` and `resume`."""

    version: int
    image_digest: str
    search_path: str
    kept_variables: Sequence[str]
    output_scopes: Sequence[GlobScope]
    editable: Mapping[str, Sequence[int]]
    """The identity that each editable input had at first."""


class Sandbox:
    """The sandbox of one command. `prepare` makes it before the command, and `resume` finds it again afterwards."""

    def __init__(self, folder: str, outer: Context, root: SandboxRoot, plan: _Plan) -> None:
        self.root = root
        self._folder, self._outer, self._plan = folder, outer, plan
        self._outputs = DeclaredOutputs(outer, [GlobScope(*scope) for scope in plan.output_scopes])
        action = copy.copy(outer.action)
        kept = (*plan.kept_variables, *action.pass_env)
        action.env = clean_environment(outer.action.env, kept, plan.search_path, outer.cwd)
        times = "fixed" if any(item.has_fixed_time for item in root.layout.values()) else "real"
        salt = {**outer.salt, "sandbox": str(VERSION), "image": plan.image_digest, "times": times}
        self.context = replace(outer, action=action, salt=salt, locate=root.locate)
        """For looking up, recording and storing."""

    @classmethod
    def prepare(cls, folder: str, outer: Context, image: Image | None, kept_variables: Sequence[str]) -> Self:
        """Set up a sandbox in an empty folder, given by its real path, which the caller removes in the end.

        Raises OSError.
        """
        outputs = DeclaredOutputs(outer)
        layout = plan_layout(outer, outputs, image.root if image else None)
        root = SandboxRoot(f"{folder}/root", with_fixed_times(layout, outer))
        root.lay_out()
        search_path = visible_search_path(outer.action.env, lambda path: root.has_folder(path) or outputs.covers(path))
        editable = {path: root.identity(path) for path, item in root.layout.items() if item.role == Role.EDITABLE}
        plan = _Plan(VERSION, image.digest if image else "", search_path, kept_variables, outputs.scopes, editable)
        return cls(folder, outer, root, plan)

    def command(self, backend: str) -> tuple[list[str], int]:
        """What to run, and the descriptor that it writes the trace to. Raises OSError."""
        self.root.fill()
        with open(f"{self._folder}/plan", "w") as file:
            file.write(json.dumps([self._plan, self.root.layout]))
        context, taken = self.context, {descriptor.number for descriptor in self._outer.descriptors}
        log = next(number for number in count(3) if number not in taken)
        view = View(self.root.folder, self.root.mounts(), context.cwd, context.action.env)
        outer_env, script = self._outer.action.env, f"{self._folder}/command"
        argv = traced_command(view, context.action.argv, outer_env=outer_env, log=log, backend=backend, script=script)
        return argv, log

    @classmethod
    def resume(cls, folder: str, outer: Context) -> Self:
        """Reopen a sandbox after its command, perhaps in another process.

        That works only once, since outputs that have left would seem deleted.
        """
        try:
            with open(f"{folder}/plan") as file:
                fields, items = json.load(file)
            os.unlink(f"{folder}/plan")
        except OSError as error:
            raise XtraceError(f"the sandbox in {folder} is lost, and the outputs with it: {error.strerror}") from None
        if fields[0] != VERSION:
            raise XtraceError("another version of xtrace set up the sandbox, so the outputs are lost; run it again")
        layout = {path: LayoutItem(Role(role), *rest) for path, (role, *rest) in items.items()}
        return cls(folder, outer, SandboxRoot(f"{folder}/root", layout), _Plan(*fields))

    def check_inputs(self, run: Run) -> None:
        if tampered := self.root.tampered_inputs(run.started_ns):
            name = self.context.roots.rooted(tampered[0])
            others = f" and {len(tampered) - 1} more" if tampered[1:] else ""
            raise XtraceError(
                f"the command changed its read-only input {name}{others} in the sandbox, so nothing came out; "
                "to allow that, declare it as an output too"
            )

    def for_storing(self, run: Run) -> Run:
        """The run as it is to be stored and reported, with its declared outputs alone."""
        rooted = self.context.roots.rooted
        outdated = [
            Obstacle(Reason.INPUT_CHANGED, f"{rooted(path)} changed while the command ran")
            for path in self.root.outdated_copies()
        ]
        run = without_fixed_stamps(discard_leftovers(run, self.root, self._outputs), self.root)
        return replace(run, obstacles=[*run.obstacles, *outdated])

    def move_outputs_out(self) -> None:
        untouched = {path for path, identity in self._plan.editable.items() if self.root.identity(path) == identity}
        OutputMover(self.root, self._outputs, untouched).move()

    def afterwards(self, run: Run) -> Run:
        """The run, for whoever examines its files once the outputs have left."""

        def locate(path: str) -> str:
            return path if self._outputs.covers(path) else self.root.locate(path)

        return replace(run, context=replace(run.context, locate=locate))


def discard_leftovers(run: Run, root: SandboxRoot, outputs: DeclaredOutputs) -> Run:
    """The run as if it had removed what it did not declare. They are deleted too, since storing lists their folders."""
    paths = {run.context.roots.absolute(output.path): output for output in run.pathset.outputs}
    kept = {path for path in paths if outputs.covers(path) or path in root.layout}
    # An output under --ignore is not among them, but comes out all the same.
    for top in paths.keys() - kept:
        if os.path.dirname(top) not in paths and outputs.may_be_in(top):
            with suppress(OSError):
                found = (place[len(root.folder) :] for place, _ in walk(root.folder + top))
                kept.update(filter(outputs.covers, found))
    for path in list(kept):
        while (path := path.rpartition("/")[0]) and path not in kept:
            kept.add(path)
    leftovers = paths.keys() - kept
    topmost = [path for path in leftovers if os.path.dirname(path) not in leftovers]
    for path in topmost:
        folder = os.path.dirname(root.folder + path)
        if os.path.realpath(folder) == folder:
            remove_tree(root.folder + path)
    return replace(
        run,
        pathset=replace(run.pathset, outputs=tuple(output for path, output in paths.items() if path in kept)),
        temporaries=sorted([*run.temporaries, *(paths[path].path for path in topmost)]),
    )
