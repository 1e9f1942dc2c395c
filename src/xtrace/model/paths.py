"""Paths as plain text."""


def is_within(path: str, folder: str) -> bool:
    """A folder is within itself."""
    return path == folder or path.startswith(folder.rstrip("/") + "/")
