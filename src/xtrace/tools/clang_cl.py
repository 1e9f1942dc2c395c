"""clang in the mode that imitates Microsoft's compiler, which has other ways to spell and to pass its options."""

import os
import re
from collections.abc import Mapping, Sequence

from xtrace.tools.response_files import split_response_file

MODE_FLAG = "--driver-mode=cl"

# clang takes its mode from the end of the name that it was called by, less a version or `.exe`.
_CL_NAME = re.compile(r"(.*[-\\])?cl(-?[\d.]+)?(\.exe)?", re.IGNORECASE)
_PASSED_ON = re.compile(r"[-/]clang:")


def is_called_as_cl(argv: Sequence[str]) -> bool:
    return bool(argv and _CL_NAME.fullmatch(os.path.basename(argv[0])))


def arguments_from_variables(env: Mapping[str, str]) -> list[str]:
    """The options that clang-cl takes from CL and _CL_. There a `#` may stand for the `=` of an option."""
    words = [word for name in ("CL", "_CL_") for word in split_response_file(os.fsencode(env.get(name, "")))]
    return [word.replace("#", "=", 1) for word in words]


def dashed_spellings(arguments: Sequence[str]) -> list[str]:
    """What rules know these arguments as: `/Z7` is `-Z7`, and `/clang:-g` is `-g`."""
    passed_on = [_PASSED_ON.sub("", word, count=1) for word in arguments if _PASSED_ON.match(word)]
    return [*passed_on, *(f"-{word[1:]}" for word in arguments if word.startswith("/"))]


def precompiled_names(arguments: Sequence[str]) -> list[str]:
    """The file that -Yu uses: that of -Fp, or else the header's name with another suffix."""
    headers = [word[3:] for word in arguments if word.startswith("-Yu")]
    given = [word[3:] for word in arguments if word.startswith("-Fp")]
    if not headers or MODE_FLAG not in arguments or len(given) > 1:
        return []
    stem, suffix = os.path.splitext(given[0] if given else headers[-1])
    return [stem + (suffix if given and suffix else ".pch")]
