"""Text files as people save them."""

import codecs
import io

from xtrace.model.errors import XtraceError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def decode_text(path: str, data: bytes, encoding: str | None) -> str:
    """UTF-8, unless an encoding is given or the data has a byte-order mark. All line ends become `\\n`."""
    chosen = encoding or next((name for name, marks in _MARKS.items() if data.startswith(marks)), "utf-8")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), chosen).read()
    except UnicodeError as error:
        raise XtraceError(f"{path!r} is not in {chosen} ({error}); give read_text its encoding") from None
    except (LookupError, TypeError):
        raise XtraceError(f"{encoding!r} is no encoding of text") from None
    if not encoding and "\0" in text:
        raise XtraceError(f"{path!r} holds NUL characters, as UTF-16 does; give read_text its encoding")
    return text
