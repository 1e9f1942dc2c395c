"""Paths as plain text."""

import os
import pwd
from collections.abc import Mapping


def is_within(path: str, folder: str) -> bool:
    """Is the path at or below the folder?"""
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def is_kernel_path(path: str) -> bool:
    """Whether the kernel makes up what lies at this path. /dev/shm holds ordinary files."""
    return f"{path}/".startswith(("/proc/", "/sys/", "/dev/")) and not is_within(path, "/dev/shm")


def home_folder(env: Mapping[str, str]) -> str:
    """The user's home folder. Empty for a user who has none."""
    if (home := env.get("HOME", "")).startswith("/"):
        return home
    try:
        return pwd.getpwuid(os.geteuid()).pw_dir
    except KeyError:
        return ""


def folders_above(path: str) -> list[str]:
    """The folders above a path, nearest first, ending with the top folder."""
    return [path[:index] or "/" for index in reversed(range(len(path.rstrip("/")))) if path[index] == "/"]
