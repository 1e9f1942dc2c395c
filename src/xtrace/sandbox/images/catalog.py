"""The images in a store's folder. Each has `images/NAME/image.json`, which names the root file system beside it."""

import fcntl
import json
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from stat import S_ISDIR, S_ISLNK, S_ISREG
from typing import NamedTuple

from blake3 import blake3

from xtrace.model.digest import Digest
from xtrace.model.document import checked
from xtrace.model.errors import XtraceError
from xtrace.sandbox.scratch import own_scratch

_FORMAT, _VERSION = "xtrace-image", 1
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.:+-]{0,127}")
_DIGEST = re.compile(r"[0-9a-f]{64}")


class Image(NamedTuple):
    """A named root file system in the store."""

    name: str
    digest: Digest
    """Of the names, modes, link texts and content. Owners and times do not count."""
    size: int
    created: int
    origin: str
    root: str


class Catalog:
    """Finds, adds and removes the images in a store's folder."""

    def __init__(self, store_folder: str) -> None:
        self._folder = os.path.join(os.path.realpath(store_folder), "images")

    def names(self) -> list[str]:
        names = os.listdir(self._folder) if os.path.isdir(self._folder) else []
        return sorted(name for name in names if os.path.exists(f"{self._folder}/{name}/image.json"))

    def find(self, name: str) -> Image:
        home = self._home(name)
        try:
            with open(f"{home}/image.json", "rb") as file:
                fields = json.load(file)
            if (fields["format"], fields["version"]) != (_FORMAT, _VERSION):
                raise XtraceError(
                    f"the image {name} has version {fields['version']!r:.20}, and this xtrace reads version {_VERSION}"
                )
            digest = fields["digest"]
            image = Image(name, digest, fields["size"], fields["created"], fields["origin"], f"{home}/{digest}")
            if _DIGEST.fullmatch(checked(image).digest) and os.path.isdir(image.root):
                return image
        except (FileNotFoundError, NotADirectoryError):
            raise self._unknown(name) from None
        except (ValueError, LookupError, TypeError, RecursionError):
            pass
        raise XtraceError(f"the image {name} is damaged; make it again")

    def add(self, name: str, origin: str, fill: Callable[[str], None]) -> Image:
        """Make an image.

        `fill` is given an empty folder. An older image of this name stays until the new one is complete.
        """
        home = self._home(name)
        with own_scratch(f"{self._folder}/.unfinished") as scratch:
            os.mkdir(root := f"{scratch}/root")
            fill(root)
            digest, size = _measure(root)
            fields = {"digest": digest, "size": size, "created": int(time.time()), "origin": origin}
            with open(f"{scratch}/image.json", "w") as file:
                json.dump({"format": _FORMAT, "version": _VERSION, **fields}, file)
            with self._locked():
                os.makedirs(home, exist_ok=True)
                _install(scratch, home, digest)
        return self.find(name)

    def remove(self, name: str) -> None:
        home = self._home(name)
        if not os.path.isdir(home):
            raise self._unknown(name)
        with own_scratch(f"{self._folder}/.unfinished") as scratch, self._locked():
            os.rename(home, f"{scratch}/removed")

    def _home(self, name: str) -> str:
        if not _NAME.fullmatch(name):
            raise XtraceError(f"an image's name is up to 128 letters, digits and inner `_.:+-`, unlike {name[:80]!r}")
        return f"{self._folder}/{name}"

    def _unknown(self, name: str) -> XtraceError:
        names = self.names()
        hint = f"there is {', '.join(names)}" if names else "make one with `xtrace image build|import|pack`"
        return XtraceError(f"there is no image named {name}; {hint}")

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with open(f"{self._folder}/.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield


def _install(scratch: str, home: str, digest: Digest) -> None:
    """Move a finished image into place.

    What is replaced goes to the scratch folder. An equal root stays, since commands may be running in it.
    """
    root = f"{home}/{digest}"
    if not os.path.isdir(root) or _measure(root)[0] != digest:
        with suppress(FileNotFoundError):
            os.rename(root, f"{scratch}/damaged")
        os.rename(f"{scratch}/root", root)
    os.replace(f"{scratch}/image.json", f"{home}/image.json")
    for name in set(os.listdir(home)) - {"image.json", digest}:
        os.rename(f"{home}/{name}", f"{scratch}/{name}")


def _measure(root: str) -> tuple[Digest, int]:
    hasher, sizes, folders = blake3(), {}, [""]
    for folder in folders:
        for name in sorted(os.listdir(os.fsencode(root + folder))):
            path = f"{folder}/{os.fsdecode(name)}"
            status, content = os.lstat(root + path), ""
            if S_ISDIR(status.st_mode):
                folders.append(path)
            elif S_ISLNK(status.st_mode):
                content = os.readlink(root + path)
            elif S_ISREG(status.st_mode):
                content = blake3().update_mmap(root + path).hexdigest()
                sizes[status.st_ino] = status.st_size
            hasher.update(os.fsencode(f"{path}\0{status.st_mode:o}\0{content}\0"))
    return hasher.hexdigest(), sum(sizes.values())
