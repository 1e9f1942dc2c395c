"""Text that cannot act on a terminal or hide from a reader."""


def printable(text: str) -> str:
    """Escape control characters, invisible ones and bytes that are not UTF-8."""
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if "\udc80" <= character <= "\udcff":
        return f"\\x{ord(character) & 0xFF:02x}"
    return character if character.isprintable() else character.encode("unicode_escape").decode()
