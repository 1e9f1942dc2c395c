"""Building a root file system with mmdebstrap, from the machine's own apt sources."""

import glob
import io
import os
import platform
import pwd
import re
import shutil
import subprocess
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import IO, cast

from xtrace.model.errors import XtraceError
from xtrace.sandbox.images.archive import unpack
from xtrace.sandbox.images.recipes import Recipe

# What says how to reach the sources. The rest of apt's configuration is about this machine's own packages.
_INHERITED_OPTION = re.compile(r'Acquire::(?!IndexTargets|CompressionTypes|Languages|Changelogs|cdrom)\S+ ".+";')
_NOT_UNPACKED = ("/usr/share/doc/*", "/usr/share/info/*", "/usr/share/locale/*", "/usr/share/man/*")
# Addresses and passwords of the sources, and what differs between two builds of the same packages.
_REMOVED = (
    *("etc/apt/apt.conf.d/*mmdebstrap", "etc/apt/sources.list", "etc/apt/sources.list.d/*"),
    *("etc/hostname", "etc/resolv.conf", "var/cache/ldconfig/aux-cache", "var/log/*.log"),
)
_LINES_KEPT = 40


def bootstrap(recipe: Recipe, root: str, progress: Callable[[str], None]) -> None:
    """Build a recipe's root file system in `root`. `progress` is told each step."""
    if not shutil.which("mmdebstrap") or not shutil.which("apt-config"):
        raise XtraceError("building an image needs mmdebstrap and apt; install them, or use `xtrace image import`")
    installs = _can_run_package_scripts()
    if not installs:
        progress("this user has no subordinate ids, so packages are unpacked but not configured")
    # Options may hold a proxy's password, which a command line would show to anyone.
    with open(os.memfd_create("apt-options"), "w") as options:
        print(*_apt_options(), sep="\n", file=options, flush=True)
        argv = ["mmdebstrap", "--format=tar", f"--aptopt=/proc/self/fd/{options.fileno()}"]
        _run([*argv, *_selection(recipe, installs), _suite(), "-", *_source_files()], options.fileno(), root, progress)
    _tidy(root, recipe)


def _selection(recipe: Recipe, installs: bool) -> list[str]:
    included = [f"--include={package}" for package in recipe.packages]
    if not installs:
        return ["--mode=chrootless", "--variant=extract", "--include=?essential", *included]
    excluded = [f"--dpkgopt=path-exclude={pattern}" for pattern in _NOT_UNPACKED]
    return [f"--mode={'unshare' if os.geteuid() else 'auto'}", "--variant=essential", *included, *excluded]


def _can_run_package_scripts() -> bool:
    if os.geteuid() == 0:
        return True
    with suppress(KeyError, OSError), open("/etc/subuid") as ranges:
        user = pwd.getpwuid(os.geteuid()).pw_name
        return bool(shutil.which("newuidmap")) and any(line.startswith(f"{user}:") for line in ranges)
    return False


def _suite() -> str:
    release = platform.freedesktop_os_release()
    if suite := release.get("UBUNTU_CODENAME") or release.get("DEBIAN_CODENAME") or release.get("VERSION_CODENAME"):
        return suite
    raise XtraceError("/etc/os-release names no Debian or Ubuntu release; use `xtrace image import`")


def _apt_config(*arguments: str) -> list[str]:
    return subprocess.run(["apt-config", *arguments], capture_output=True, text=True, check=False).stdout.splitlines()


def _apt_path(option: str) -> str:
    return "".join(_apt_config("shell", "PATH", option)).removeprefix("PATH=").strip("'")


def _apt_options() -> Iterator[str]:
    yield from filter(_INHERITED_OPTION.fullmatch, _apt_config("dump"))
    for option, kind in (("Dir::Etc::netrc", "f"), ("Dir::Etc::netrcparts", "d")):
        if os.access(path := _apt_path(f"{option}/{kind}"), os.R_OK):
            yield f'{option} "{path}";'


def _source_files() -> list[str]:
    """The files with this machine's apt sources. Given none, mmdebstrap would choose a mirror of its own."""
    parts = glob.escape(_apt_path("Dir::Etc::sourceparts/d"))
    files = [_apt_path("Dir::Etc::sourcelist/f"), *sorted(glob.glob(f"{parts}*.list") + glob.glob(f"{parts}*.sources"))]
    if usable := list(filter(_names_a_source, files)):
        return usable
    raise XtraceError("apt has no sources on this machine that this user can read")


def _names_a_source(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as file:
        return bool(re.search(rb"^\s*(deb\s|Types:)", file.read(), re.MULTILINE | re.IGNORECASE))
    return False


def _run(argv: list[str], shared: int, root: str, progress: Callable[[str], None]) -> None:
    lines: deque[str] = deque(maxlen=_LINES_KEPT)
    failure = None
    pipe = subprocess.PIPE
    with subprocess.Popen(
        argv, stdin=subprocess.DEVNULL, stdout=pipe, stderr=pipe, cwd="/", pass_fds=[shared]
    ) as process:
        listener = threading.Thread(target=_listen, args=(process.stderr, lines, progress))
        listener.start()
        archive = cast(io.BufferedReader, process.stdout)
        try:
            unpack(archive, root, lambda done: None)
        except XtraceError as error:
            failure = error
        finally:
            archive.close()  # If it is still writing, that stops it, and it cleans up after itself.
            listener.join()
    if process.returncode or failure:
        errors = [line for line in lines if line.startswith("E: ")] or list(lines)[-3:]
        raise XtraceError(f"mmdebstrap failed: {'; '.join(errors)}" if process.returncode else str(failure))


def _listen(messages: IO[bytes], lines: deque[str], progress: Callable[[str], None]) -> None:
    for message in messages:
        lines.append(line := message.decode(errors="replace").strip())
        if line.startswith("I: "):
            progress(line.removeprefix("I: ").removesuffix("..."))


def _tidy(root: str, recipe: Recipe) -> None:
    for pattern in _REMOVED:
        for path in glob.glob(f"{glob.escape(root)}/{pattern}"):
            if os.path.realpath(folder := os.path.dirname(path)) == folder:
                os.unlink(path)
    for name, target in recipe.links.items():
        with suppress(FileExistsError):
            os.symlink(target, f"{root}/usr/bin/{name}")
