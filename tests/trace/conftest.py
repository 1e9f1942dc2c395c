"""Test programs, and the backends to trace them with."""

import os
import subprocess
from pathlib import Path

import pytest
from helpers.workspace import need

PROGRAMS = Path(__file__).parent / "programs"
COMPILER = os.environ.get("TEST_CC", "gcc")
# glibc before 2.34 has these apart.
LIBRARIES = ("-pthread", "-ldl")


@pytest.fixture(scope="session")
def program(tmp_path_factory):
    """Compiles a file of programs/, once for each set of flags."""
    built = {}

    def build(name, *flags, compiler=COMPILER):
        if (key := (name, compiler, *flags)) not in built:
            built[key] = tmp_path_factory.mktemp("program") / name
            source = PROGRAMS / f"{name}.c"
            subprocess.run([compiler, "-D_GNU_SOURCE", "-w", source, "-o", built[key], *flags, *LIBRARIES], check=True)
        return str(built[key])

    return build


@pytest.fixture(scope="session")
def go_program(tmp_path_factory):
    need("go")
    folder = tmp_path_factory.mktemp("go")
    env = {**os.environ, "GOCACHE": str(folder / "cache"), "GOPROXY": "off"}
    subprocess.run(["go", "build", "-o", folder / "obtain", PROGRAMS / "obtain.go"], check=True, env=env)
    return str(folder / "obtain")


@pytest.fixture(params=["auto", "ptrace", "preload"])
def backend(request):
    return request.param


@pytest.fixture(params=["auto", "ptrace"])
def seccomp_backend(request):
    return request.param
