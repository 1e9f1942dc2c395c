"""Files that the kernel makes up as they are read. Their stamps say nothing of their content."""

import os

from xtrace.model.digest import Digest, digest_bytes

KERNEL_FOLDERS = ("/proc/", "/sys/")
_SIZE_LIMIT = 4 << 20


def digest_kernel_file(path: str) -> Digest:
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        return digest_bytes(file.read(_SIZE_LIMIT) or b"")
