"""The local store with remotes behind it."""

import warnings
from collections.abc import Callable, Iterable

from xtrace.model.action import PathLike
from xtrace.store.address import Remote
from xtrace.store.local import DEFAULT_SIZE_LIMIT, LocalStore
from xtrace.store.protocol import Store


def open_store(
    folder: PathLike,
    *,
    size_limit: int = DEFAULT_SIZE_LIMIT,
    remotes: Iterable[Remote | str] = (),
    warn: Callable[[str], None] = warnings.warn,
) -> Store:
    if tuple(remotes):
        warn("remote stores are not supported yet")
    return LocalStore(folder, size_limit)
