"""An ordinary user installs what `make dist` built, in fresh Debian root file systems: `make test-dist`.

They have no network. Our own pip fetches the dependencies, which the installers inside then find in a folder.
"""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers.github_actions import Job, Repository
from helpers.manual import blocks_of
from helpers.ordinary_user import UserWorkspace
from helpers.shell_session import commands_of, failures
from helpers.workspace import Workspace
from hosts.roots import AS_NOBODY, CACHE, PROJECT, make_root
from hosts.selection import selection


class Debian(NamedTuple):
    name: str
    suite: str
    python_version: str
    packages: str
    script: Path | None = None


NO_COMPILER = Debian("debian12-no-compiler", "bookworm", "3.11", "man-db pipx")
COMPILER = Debian("debian13-compiler", "trixie", "3.13", "bubblewrap build-essential cmake man-db ninja-build pipx")
OLDEST = Debian(
    "debian11",
    "bullseye",
    "3.11",
    "build-essential busybox-static procps strace tzdata "
    "libbz2-dev libffi-dev liblzma-dev libsqlite3-dev libssl-dev zlib1g-dev",
    Path(__file__).with_name("build-python"),
)
WHEEL, SOURCE = "xtrace_sandbox-*.whl", "xtrace_sandbox-*.tar.gz"
GET_UV = "python3 -m venv ~/uv && ~/uv/bin/pip install --quiet uv && ~/uv/bin/uv"


def download_wheels(python_version):
    """Returns their folder."""
    pyproject = tomllib.loads((PROJECT / "pyproject.toml").read_text())
    extras = [name for names in pyproject["project"]["optional-dependencies"].values() for name in names]
    wanted = [*pyproject["project"]["dependencies"], *pyproject["build-system"]["requires"]]
    wanted += [name for name in extras if not name.startswith("xtrace")]
    wanted += ["editables", "pip", "setuptools", "uv", "wheel"]
    folder = CACHE / f"wheels-{python_version}-{hashlib.sha256(str(wanted).encode()).hexdigest()[:8]}"
    if not folder.exists():
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--only-binary=:all:", f"--dest={folder}.new"]
        pip += [f"--platform=manylinux{tag}_{platform.machine()}" for tag in ("2014", "_2_17", "_2_27", "_2_28")]
        subprocess.run([*pip, f"--python-version={python_version}", *wanted], check=True, umask=0o022)
        os.rename(f"{folder}.new", folder)
    return folder


@dataclass
class Machine(UserWorkspace):
    """Each command enters the root file system anew, and has a server of its own."""

    enter: tuple = ()

    def run(self, *argv, **options):
        # A server writes the history after it has replied, so it must not be cut off.
        script = '"$@"; status=$?; [ ! -e /tmp/xtrace-$UID ] || xtrace server stop &>/dev/null; exit $status'
        return Workspace.run(self, *self.enter, "bash", "-c", script, "bash", *argv, **options)


@pytest.fixture
def start(public_tmp_path):
    """Gives a machine whose user has an empty home, and the wheel and the source package in the working folder."""

    def start(debian, processes=("--unshare-pid", "--proc", "/proc")):
        root = make_root(debian.name, debian.suite, debian.packages, debian.script)
        top = public_tmp_path / "user"
        shutil.rmtree(top, ignore_errors=True)
        shutil.copytree(PROJECT / "dist", top / "work")
        (top / "home").mkdir()
        argv = ["bwrap", "--unshare-net", "--unshare-uts", "--hostname", os.urandom(6).hex()]
        # The tutorial's terminal is one of ours, and make looks for its name.
        argv += ["--die-with-parent", "--ro-bind", root, "/", "--dev-bind", "/dev", "/dev"]
        argv += [*processes, "--ro-bind", "/sys", "/sys", "--perms", "1777", "--tmpfs", "/tmp"]
        argv += ["--dir", top, "--bind", top, top, "--ro-bind", download_wheels(debian.python_version), "/opt"]
        env = {"PATH": "/usr/local/bin:/usr/bin:/bin", "HOME": str(top / "home"), "LANG": "C.UTF-8", "XTRACE_DIR": ""}
        env |= {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": "/opt", "UV_OFFLINE": "1", "UV_FIND_LINKS": "/opt"}
        machine = Machine(top / "work", env, top / "home/.local/bin", (*argv, *AS_NOBODY * (os.geteuid() == 0)))
        machine.hand_over(top)
        assert machine.sh("id -u").stdout != "0\n"
        return machine

    return start


def follow_tutorial(machine, *, install=True, compiler=True):
    commands = []
    for block in blocks_of((PROJECT / "docs/tutorial.md").read_text()):
        if block.language == "needs" and not compiler:
            break
        if block.language != "needs" and (install or "pipx install" not in block.text):
            commands += commands_of(block)
    assert any("xtrace audit" in command.text for command in commands)
    if found := failures(commands, machine, shell=[*machine.enter, "bash"]):
        pytest.fail("\n".join(found), pytrace=False)


def put_on_path(machine, folder):
    machine.env["PATH"] = f"{folder}:{machine.env['PATH']}"


def check_installation(machine):
    """The server, the fast path and both launchers for compilers work through the installer's links."""
    machine.write("a.c", "int a;\n")
    machine.sh('mkdir links; ln -s "$(command -v xtrace)" links/cc')
    for launcher in ("xtrace-cache gcc", "links/cc"):
        script = f"{launcher} -c a.c; rm a.o; {launcher} -c a.c; rm a.o; xtrace explain; xtrace server status"
        done = machine.sh(script)
        assert (done.stdout[:5], done.stdout.splitlines()[-1][:8], done.stderr) == ("hit: ", "running:", "")
    report = machine.sh("xtrace doctor").stdout
    assert all(f"ok      backend {name}" in report for name in ("auto", "ptrace", "preload")), report


def test_the_tutorial_with_no_compiler(start):
    machine = start(NO_COMPILER)
    assert machine.sh("command -v cc gcc clang make", check=False).stdout == ""
    follow_tutorial(machine, compiler=False)


def test_uv_with_no_compiler(start):
    machine = start(NO_COMPILER)
    machine.sh(f"{GET_UV} tool install {WHEEL}")
    put_on_path(machine, machine.programs)
    follow_tutorial(machine, install=False, compiler=False)


def test_the_source_package_says_that_it_needs_a_compiler(start):
    done = start(NO_COMPILER).sh(f"{GET_UV} tool install {SOURCE}", check=False)
    assert "building xtrace needs make and cc" in done.stderr


def test_the_whole_tutorial(start):
    machine = start(COMPILER)
    follow_tutorial(machine)
    put_on_path(machine, machine.programs)
    assert "xtrace-cache" in machine.sh("man xtrace").stdout
    check_installation(machine)


@pytest.mark.parametrize(
    "command",
    [f"{GET_UV} tool install {WHEEL}", f"{GET_UV} tool install {SOURCE}", f"pipx install ./{SOURCE}"],
    ids=["uv-wheel", "uv-source", "pipx-source"],
)
def test_installing_by(start, command):
    machine = start(COMPILER)
    machine.sh(command)
    put_on_path(machine, machine.programs)
    check_installation(machine)


def test_the_commands_of_the_readme(start):
    """`make test` itself needs root and the network for its packages, and is what CI runs."""
    # The tests start sandboxes of their own, which cannot mount /proc where bubblewrap has covered parts of it.
    machine = start(COMPILER, processes=("--bind", "/proc", "/proc"))
    machine.sh(f"tar -xf {SOURCE} --strip-components 1")
    assert "near/answer.h now exists" in machine.sh("make demo").stdout
    assert not (machine.root / ".venv/bin/pytest").exists()
    assert " passed" in machine.sh("make test-quick").stdout


def test_a_github_workflow_with_its_install(start):
    [wheel] = (PROJECT / "dist").glob(WHEEL)
    repository = Repository("saved-folder.yml", {"vars.XTRACE_WHEEL": f"./{wheel.name}"})
    for replayed in (set(), {"main.c", "answer.c"}):
        machine = start(COMPILER)
        put_on_path(machine, machine.programs)
        job = Job(repository, machine, "42").run()
        assert (job.failed, job.replayed(), machine.sh("build/app").stdout) == ([], replayed, "42")


def test_the_oldest_glibc_that_the_wheel_names(start):
    machine = start(OLDEST)
    version = machine.sh("getconf GNU_LIBC_VERSION").stdout.split()[1]
    assert list(machine.root.glob(f"*-manylinux_{version.replace('.', '_')}_*.whl"))
    machine.sh(f"python3 -m venv ~/venv; ~/venv/bin/pip install {WHEEL} hypothesis pytest pytest-timeout")
    put_on_path(machine, machine.root.parent / "home/venv/bin")
    machine.sh(f"mkdir ~/source; cd ~/source; tar -xf ~-/{SOURCE} --strip-components 1; rm -r src")
    machine.sh(f"cd ~/source; pytest --quiet {shlex.join(selection('debian11'))}")
    check_installation(machine)
    follow_tutorial(machine, install=False)
