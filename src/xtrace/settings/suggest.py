"""The hint that follows a misspelt name."""

from collections.abc import Iterable


def suggestion(word: str, known: Iterable[str]) -> str:
    """The ending "; did you mean X?" for a message, or nothing."""
    import difflib

    close = difflib.get_close_matches(word[:100], list(known), n=1, cutoff=0.7)
    return f"; did you mean {close[0]}?" if close else ""
