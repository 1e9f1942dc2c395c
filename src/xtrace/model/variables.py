"""Which variables a run depends on: the names in a pathset, and the families that a walk of the environment skips."""

import re
from collections.abc import Iterable
from fnmatch import translate
from functools import lru_cache

ALL = "**"
"""Among a pathset's names: every variable but the volatile ones."""
WALKED = "*"
"""Among a pathset's names: every variable but the ambient ones. After a name, `*` makes it a prefix."""
LOADER_CACHE = "/etc/ld.so.cache"

# They differ between shells, terminals and CI jobs. None names a commit or a build number, which programs do embed.
VOLATILE = {
    "the shell": ("_", "OLDPWD", "SHLVL"),
    "xtrace": ("XTRACE_*",),
    "make": ("MAKE_TERMERR", "MAKE_TERMOUT"),
    "pip": ("PIP_BUILD_TRACKER",),
    "the terminal": ("GPG_TTY", "STY", "TERM_SESSION_ID", "TMUX", "TMUX_PANE", "WINDOWID", "WT_SESSION"),
    "the login": ("SSH_AGENT_PID", "SSH_AUTH_SOCK", "SSH_CLIENT", "SSH_CONNECTION", "SSH_TTY", "XDG_SESSION_ID"),
    "systemd": ("INVOCATION_ID", "JOURNAL_STREAM", "SYSTEMD_EXEC_PID"),
    "the CI job": ("CI_JOB_ID", "CI_JOB_TOKEN", "CI_JOB_URL", "GITHUB_RUN_ATTEMPT", "GITHUB_RUN_ID", "RUNNER_NAME"),
}
# CI, TF_BUILD and the like are not among these: they are the same in each job, and change what many tools do.
_JOB_FAMILIES = {
    "GitHub Actions": "GITHUB_* RUNNER_* ACTIONS_* ImageVersion",
    "GitLab": "CI_* GITLAB_USER_*",
    "Jenkins": """BUILD_NUMBER BUILD_ID BUILD_DISPLAY_NAME BUILD_TAG BUILD_URL JOB_NAME JOB_BASE_NAME JOB_URL
        JOB_DISPLAY_URL RUN_DISPLAY_URL RUN_ARTIFACTS_DISPLAY_URL RUN_CHANGES_DISPLAY_URL RUN_TESTS_DISPLAY_URL
        EXECUTOR_NUMBER NODE_NAME NODE_LABELS STAGE_NAME WORKSPACE WORKSPACE_TMP JENKINS_* HUDSON_* BRANCH_NAME
        BRANCH_IS_PRIMARY CHANGE_* GIT_COMMIT GIT_PREVIOUS_* GIT_BRANCH GIT_LOCAL_BRANCH""",
    "Buildkite": "BUILDKITE_*",
    "CircleCI": "CIRCLE_*",
    "Azure Pipelines": """AGENT_* SYSTEM_* PIPELINE_* VSTS_* COMMON_TESTRESULTSDIRECTORY BUILD_BUILD* BUILD_SOURCE*
        BUILD_REPOSITORY_* BUILD_REQUESTEDFOR* BUILD_QUEUEDBY* BUILD_DEFINITION* BUILD_TRIGGEREDBY_* BUILD_REASON
        BUILD_CONTAINERID BUILD_ARTIFACTSTAGINGDIRECTORY BUILD_BINARIESDIRECTORY BUILD_STAGINGDIRECTORY""",
}
_SESSION_FAMILIES = {
    "terminals": """TERM TERM_PROGRAM TERM_PROGRAM_VERSION COLORTERM COLORFGBG COLUMNS LINES WINDOW VTE_VERSION
        ALACRITTY_* GHOSTTY_* GNOME_TERMINAL_* ITERM_* KITTY_* KONSOLE_* TERMINATOR_* TILIX_* WEZTERM_*
        WT_* ZELLIJ_*""",
    "editors": "VSCODE_* INSIDE_EMACS NVIM TERMINAL_EMULATOR",
    "logins": """DBUS_SESSION_BUS_ADDRESS DESKTOP_STARTUP_ID SESSION_MANAGER WSL_INTEROP XAUTHORITY XDG_ACTIVATION_TOKEN
        XDG_SEAT XDG_SESSION_* XDG_VTNR""",
    "searches": "PATH TMPDIR",
}
AMBIENT = {owner: tuple(names.split()) for owner, names in (_JOB_FAMILIES | _SESSION_FAMILIES).items()}

VOLATILE_NAMES = tuple(name for names in VOLATILE.values() for name in names)
JOB_NAMES = tuple(name for owner in _JOB_FAMILIES for name in AMBIENT[owner])
AMBIENT_NAMES = (*VOLATILE_NAMES, *(name for names in AMBIENT.values() for name in names))
_LEFT_OUT = {ALL: "one session or CI job", WALKED: "terminals, logins and CI systems"}
_OF_THE_LOADER = ("LD_", "MALLOC_", "GLIBC_")


@lru_cache(maxsize=64)
def any_of(globs: tuple[str, ...]) -> re.Pattern[str]:
    return re.compile("|".join(map(translate, globs)) or "(?!)")


def search_folders(search_path: str | None) -> list[str]:
    """The folders of a PATH, each once. Empty if it is unset, or if what it finds depends on the working directory."""
    folders = [folder.rstrip("/") for folder in (search_path or "").split(":")]
    return list(dict.fromkeys(folders)) if all(folder.startswith("/") for folder in folders) else []


def describe_names(names: Iterable[str] | None, limit: int | None) -> str:
    """A pathset's variables, for people. Beside a walk, only the names that add to it are worth listing."""
    listed = [ALL] if names is None else list(names)
    skipped = VOLATILE_NAMES if ALL in listed else AMBIENT_NAMES if WALKED in listed else ("*",)
    walk = next((f"all but those of {owners}" for mark, owners in _LEFT_OUT.items() if mark in listed), "")
    listed = [name for name in listed if any_of(skipped).match(name) or name.strip("*") not in (name, "")]
    # Every program's loader asks for the same two dozen.
    shown = listed if limit is None else [name for name in listed if not name.startswith(_OF_THE_LOADER)][:limit]
    shown = shown or listed[:limit]
    rest = f" and {len(listed) - len(shown)} more" if len(listed) > len(shown) else ""
    return ", and ".join(filter(None, [walk, " ".join(shown) + rest])) or "none"
