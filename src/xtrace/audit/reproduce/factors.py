"""The table of factors: how each is varied without root, and the usual cure when an output depends on it."""

import glob
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

from xtrace.evidence.run_clock import DAY
from xtrace.evidence.zones import MACHINE_ZONE, load_zone

OTHER_NAME = "xtrace-other"
OTHER_ID = 4321
CLOCK_SHIFT = 400 * DAY + 3662
FAKETIME_PLACES = ("/usr/lib*/faketime", f"/usr/lib/{os.uname().machine}*/faketime", "/usr/local/lib/faketime")
# Its order of letters, decimal comma and month names all differ from C's.
OTHER_LOCALE = "de_DE"
_LOCALE_FOLDER = "/tmp/.xtrace-locale"


@dataclass(frozen=True)
class Conditions:
    """The circumstances that one rerun is given."""

    env: Mapping[str, str]
    umask: int
    workspace: str
    """Where the copy appears."""
    earlier_checkout: bool = False
    hostname: str | None = None
    user_id: int | None = None
    files: Mapping[str, str] = field(default_factory=dict)
    """For a path that the command sees, the file or folder that we put there."""

    def with_env(self, **variables: str | None) -> Self:
        """These conditions with some variables changed. None removes a variable."""
        merged = {**self.env, **variables}
        return replace(self, env={name: value for name, value in merged.items() if value is not None})


class Variation(NamedTuple):
    """One way of varying a factor on this machine."""

    factor: str
    detail: str
    """Completes "The output differs with ..."."""
    apply: Callable[[Conditions], Conditions]


class Unavailable(Exception):
    """A factor cannot be varied on this machine, for the reason given."""


def _time(base: Conditions, _scratch: str) -> Variation:
    library = next((path for place in FAKETIME_PLACES for path in glob.glob(f"{place}/libfaketime.so.1")), None)
    if not library:
        detail = "a clock that is some seconds later, and files checked out a day earlier"
        return Variation("time", detail, lambda old: replace(old, earlier_checkout=True))
    faked = {
        "LD_PRELOAD": f"{base.env.get('LD_PRELOAD', '')} {library}".strip(),
        "FAKETIME": f"+{CLOCK_SHIFT}",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        "FAKETIME_FORCE_MONOTONIC_FIX": "0",
        "NO_FAKE_STAT": "1",
    }
    detail = f"a clock that is {CLOCK_SHIFT // DAY} days later, and files checked out a day earlier"
    return Variation("time", detail, lambda old: replace(old, earlier_checkout=True).with_env(**faked))


def another_day(base: Conditions) -> Variation:
    """Another date. Where the clock cannot be moved, a zone that is a day away still changes the local date."""
    offset = _offset(base)
    zone = _zone_at(offset - DAY if offset >= 0 else offset + DAY)
    return Variation("time", "another day's date", lambda old: old.with_env(TZ=zone))


def _timezone(base: Conditions, _scratch: str) -> Variation:
    """Another time zone with the same local date, so that an output with only the date in it is put down to time."""
    offset = _offset(base)
    is_morning = (time.time() + offset) % DAY < DAY / 2
    zone = _zone_at(offset + (5 * 3600 + 45 * 60) * (1 if is_morning else -1))
    return Variation("timezone", f"TZ={zone}", lambda old: old.with_env(TZ=zone))


def _offset(base: Conditions) -> int:
    return load_zone(base.env.get("TZ", MACHINE_ZONE)).offset(time.time())


def _zone_at(offset: int) -> str:
    """The value of TZ for an offset in seconds east of UTC. POSIX counts westwards."""
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"XTZ{'-' if offset > 0 else '+'}{hours}:{minutes:02}"


def _path(base: Conditions, _scratch: str) -> Variation:
    """Another path for the checkout. It lies beside the workspace, so that `../sdk` leads to the same place."""
    folder, name = os.path.split(base.workspace)
    other = os.path.join(folder, f"other-{name[:100]}-copy")
    return Variation("path", f"the checkout at {other}", lambda old: replace(old, workspace=other))


def _locale(base: Conditions, scratch: str) -> Variation:
    installed = {_plain(name): name for name in _output_of("locale", "-a").split()}
    current = next(filter(None, map(base.env.get, ("LC_ALL", "LC_COLLATE", "LANG"))), "C")
    regional = [name for name in installed.values() if re.fullmatch(r"[a-z]+_[A-Z]+\.utf-?8", name, re.IGNORECASE)]
    files, variables = {}, {}
    if "_" in current and (_plain(current) in installed or "LOCPATH" in base.env):
        name = installed.get("c.utf8", "C")
    elif regional:
        name = installed.get(_plain(f"{OTHER_LOCALE}.UTF-8"), regional[0])
    else:
        name = _build_locale(f"{scratch}/locale")
        files, variables = {_LOCALE_FOLDER: f"{scratch}/locale"}, {"LOCPATH": f"{_LOCALE_FOLDER}:/usr/lib/locale"}
    cleared = dict.fromkeys(variable for variable in base.env if variable.startswith(("LC_", "LANGUAGE")))
    chosen = cleared | variables | {"LANG": name} | ({"LC_ALL": name} if base.env.get("LC_ALL") else {})
    return Variation(
        "locale", f"LANG={name}", lambda old: replace(old, files={**old.files, **files}).with_env(**chosen)
    )


def _plain(locale: str) -> str:
    return locale.lower().replace("-", "")


def _build_locale(folder: str) -> str:
    name = f"{OTHER_LOCALE}.UTF-8"
    os.makedirs(folder, exist_ok=True)
    _output_of("localedef", "-i", OTHER_LOCALE, "-f", "UTF-8", f"{folder}/{name}")
    if not os.path.exists(f"{folder}/{name}/LC_COLLATE"):
        raise Unavailable("only the C locale is installed, and localedef cannot build another; install `locales`")
    return name


def _output_of(*argv: str) -> str:
    if not shutil.which(argv[0]):
        return ""
    return subprocess.run(argv, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace").stdout


def _umask(base: Conditions, _scratch: str) -> Variation:
    umask = 0o077 if base.umask & 0o077 != 0o077 else 0o022
    return Variation("umask", f"umask {umask:03o}", lambda old: replace(old, umask=umask))


def _hostname(base: Conditions, scratch: str) -> Variation:
    files = _amended(scratch, {"/etc/hosts": f"127.0.0.1 {OTHER_NAME}\n"})
    files |= _amended(scratch, {"/etc/hostname": f"{OTHER_NAME}\n"}, keep=False)
    variables = {"HOSTNAME": OTHER_NAME} if "HOSTNAME" in base.env else {}

    def apply(old: Conditions) -> Conditions:
        return replace(old, hostname=OTHER_NAME, files={**old.files, **files}).with_env(**variables)

    return Variation("hostname", f"the host name {OTHER_NAME}", apply)


def _user(base: Conditions, scratch: str) -> Variation:
    number = OTHER_ID + (os.geteuid() == OTHER_ID)
    account = f"{OTHER_NAME}:x:{number}:{number}::{base.env.get('HOME', '/')}:/bin/sh\n"
    files = _amended(scratch, {"/etc/passwd": account, "/etc/group": f"{OTHER_NAME}:x:{number}:\n"})
    variables = {name: OTHER_NAME for name in ("USER", "LOGNAME", "USERNAME") if name in base.env}

    def apply(old: Conditions) -> Conditions:
        return replace(old, user_id=number, files={**old.files, **files}).with_env(**variables)

    return Variation("user", f"the user {OTHER_NAME} ({number})", apply)


def _amended(scratch: str, first_lines: dict[str, str], *, keep: bool = True) -> dict[str, str]:
    """Copies of the machine's files, each with a new first line."""
    files = {}
    for path, line in first_lines.items():
        if os.access(path, os.R_OK):
            copy = Path(scratch, os.path.basename(path))
            copy.write_bytes(os.fsencode(line) + (Path(path).read_bytes() if keep else b""))
            files[os.path.realpath(path)] = str(copy)
    return files


class Factor(NamedTuple):
    """A circumstance that reruns can vary, and the usual fix when an output depends on it."""

    noun: str
    vary: Callable[[Conditions, str], Variation]
    """Is given the first run's conditions and a scratch folder. May raise Unavailable."""
    fix: str
    rule: str = ""
    """The rule that finds it inside an output, and so knows a closer fix."""


FACTORS = {
    "time": Factor("the time", _time, "take the time from SOURCE_DATE_EPOCH, or leave it out", "timestamp"),
    "timezone": Factor("the time zone", _timezone, "set TZ=UTC for the command"),
    "path": Factor("the checkout's path", _path, "use relative paths, or -ffile-prefix-map=$PWD=.", "absolute-path"),
    "locale": Factor("the locale", _locale, "set LC_ALL=C.UTF-8 for the command"),
    "umask": Factor("the umask", _umask, "set umask 022 in the command, or fix the modes, as with tar --mode=go=rX"),
    "hostname": Factor("the host's name", _hostname, "leave the host's name out, or pass in a fixed one"),
    "user": Factor("the user", _user, "leave the user's name and number out", "user"),
}
