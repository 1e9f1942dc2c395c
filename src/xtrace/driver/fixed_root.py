"""--fixed-root: the launcher moves into a mount namespace, in which every checkout lies at the same path."""

import os

from xtrace.driver.call import Call
from xtrace.lookup.key.relocation import expand_roots, relocate
from xtrace.model.errors import XtraceError
from xtrace.model.roots import WORKSPACE, Roots
from xtrace.server.wire import FixRoot


def move_to_fixed_root(call: Call) -> FixRoot | None:
    """The reply that moves the launcher. None if no fixed root is set, or if the workspace is there already."""
    if not (call.settings.fixed_root and call.command):
        return None
    request, workspace, folder = call.request, call.workspace, os.path.realpath(call.settings.fixed_root)
    if folder == workspace:
        return None
    if problem := _problem(call, folder):
        raise XtraceError(f"cannot show {workspace} at the fixed root {folder}: {problem}")

    def moved(texts: list[str]) -> list[str]:
        return [
            expand_roots(text, Roots({WORKSPACE: folder})) for text in relocate(texts, Roots({WORKSPACE: workspace}))
        ]

    cwd = folder + call.cwd.removeprefix(workspace)
    env = dict(zip(request.env, moved(list(request.env.values())), strict=True))
    # The caller's PWD may lead through a link, and the store may be named relative to the checkout.
    env |= {"PWD": cwd} if "PWD" in env else {}
    env |= {"XTRACE_DIR": os.path.realpath(call.settings.dir)} if "/../" in call.settings.dir else {}
    return FixRoot(workspace, folder, cwd, moved(request.arguments), env)


def _problem(call: Call, folder: str) -> str:
    workspace = call.workspace
    if call.request.real_workspace:
        return "a setting names the workspace by its real path"
    if call.request.nested:
        return "another xtrace is tracing this one; give the setting to the outer one"
    if not f"{call.cwd}/".startswith(f"{workspace}/"):
        return "the working directory is not in the workspace"
    if folder.startswith(f"{workspace}/"):
        return "that is inside the workspace; choose a folder such as /src"
    try:
        with os.scandir(folder) as members:
            return "that folder is not empty, and what it holds would be hidden" if any(members) else ""
    except FileNotFoundError:
        return ""
    except OSError as error:
        return str(error.strerror)
