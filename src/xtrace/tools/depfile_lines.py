"""Where gcc and clang break the lines of a depfile. That depends on the lengths of the paths in it."""

_CONTINUATION = b" \\\n"
_WIDTH = 72


def wrap_as_gcc(depfile: bytes) -> bytes:
    return _wrap(depfile, indent=b"")


def wrap_as_clang(depfile: bytes) -> bytes:
    return _wrap(depfile, indent=b" ", column_after_break=2)


def _wrap(depfile: bytes, indent: bytes, column_after_break: int = 0) -> bytes:
    """Wrap the prerequisites of a depfile's first rule anew. Its targets and all later rules stay as they are."""
    targets, colon, rest = depfile.partition(b":")
    prerequisites, newline, later = rest.replace(_CONTINUATION, b"").partition(b"\n")
    pieces, column = [targets, colon], len(targets.rpartition(b"\n")[2]) + 1
    for name in prerequisites.split():
        if column + len(name) > _WIDTH:
            pieces += [_CONTINUATION, indent]
            column = column_after_break
        pieces += [b" ", name]
        column += 1 + len(name)
    return b"".join([*pieces, newline, later])
