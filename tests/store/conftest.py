"""Machines, servers and checkouts for the tests of stores."""

import itertools
from contextlib import ExitStack, closing

import pytest
from helpers.cache_servers import SERVERS
from helpers.checkouts import Checkout
from helpers.stores import scripted_server
from helpers.workspace import need

from xtrace.store.tiers import open_store


@pytest.fixture
def machine(tmp_path, warned):
    """Opens a store: in an empty folder, as on another machine, or in the one with a given name."""
    numbers = itertools.count()
    with ExitStack() as stores:

        def open_one(*remotes, name=None, **options):
            folder = tmp_path / (name or f"machine-{next(numbers)}")
            return stores.enter_context(closing(open_store(folder, remotes=remotes, warn=warned.append, **options)))

        yield open_one


@pytest.fixture(params=SERVERS)
def server(request, tmp_path):
    start, programs = SERVERS[request.param]
    need(*programs)
    with start(tmp_path / "server") as running:
        yield running


@pytest.fixture
def scripted():
    with scripted_server() as running:
        yield running


@pytest.fixture
def checkout(workspace, tmp_path):
    """Makes another checkout with an empty store."""
    numbers, made = itertools.count(), []

    def make(url, files=None, **settings):
        folder = tmp_path / f"machine-{next(numbers)}"
        variables = {f"XTRACE_{name.upper()}": value for name, value in settings.items()}
        env = workspace.env | {"XTRACE_DIR": str(folder / "store"), "XTRACE_REMOTE": url} | variables
        made.append(Checkout(folder / "work", env))
        for name, content in {".git/HEAD": "", "in": "content", **(files or {})}.items():
            made[-1].write(name, content)
        return made[-1]

    yield make
    for each in made:
        each.xtrace("server", "stop", check=False)
