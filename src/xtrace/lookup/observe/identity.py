"""What sets a file apart from a fresh copy of it: another owner or group, further names, extended attributes."""

import os
from stat import S_ISREG

from xtrace.model.digest import digest_bytes

# What a package manager installs knows of no checkout, and how it is linked and owned differs between equal machines.
SYSTEM_FOLDERS = ("/usr/", "/lib", "/bin/", "/sbin/", "/opt/", "/nix/store/", "/etc/ld.so.cache", "/proc/", "/sys/")


def describe_identity(path: str) -> str:
    """What sets a file apart, as text, which is empty for a file such as this user makes.

    A change to any of it moves the file's ctime. Raises OSError.
    """
    status = os.lstat(path)
    owner = "" if status.st_uid == os.geteuid() else f"u{status.st_uid}"
    group = "" if status.st_gid == os.getegid() else f"g{status.st_gid}"
    attributes = [(name, os.getxattr(path, name, follow_symlinks=False)) for name in attribute_names(path)]
    digest = f"x{digest_bytes(repr(attributes).encode())[:16]}" if attributes else ""
    return describe_links(status.st_mode, status.st_nlink) + owner + group + digest


def describe_links(mode: int, links: int) -> str:
    return f"n{links}" if S_ISREG(mode) and links > 1 else ""


def attribute_names(path: str) -> list[str]:
    """The names of a file's extended attributes, without those that security modules give to every new file."""
    try:
        names = os.listxattr(path, follow_symlinks=False)
    except OSError:
        return []
    return sorted(name for name in names if not name.startswith("security."))
