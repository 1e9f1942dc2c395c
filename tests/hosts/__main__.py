"""Runs some of the tracing and cache tests on other hosts, as an ordinary user: `make test-hosts`.

Each host is the same Debian 13 root file system, with no network. The checkout is shown at /mnt, with a venv and a
build of the C code that were made for that host.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import tomllib

from hosts.roots import AS_NOBODY, CACHE, PROJECT, make_root
from hosts.selection import selection

ROOT = CACHE / "debian13"
HOSTS = ("glibc", "musl", "gvisor", "docker")
DEBIAN_PACKAGES = "build-essential,busybox-static,musl-tools,procps,python3-dev,python3-venv,runsc,strace,tzdata"
PYTHON_VERSION = "3.13"


def install_python_packages():
    """Returns their folder. Our own pip fetches them, so that the hosts need no network."""
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]
    wanted = [*project["dependencies"], "hypothesis", "pytest", "pytest-timeout"]
    folder = CACHE / f"packages-{hashlib.sha256(str(wanted).encode()).hexdigest()[:8]}"
    if not folder.exists():
        pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--upgrade"]
        pip += ["--no-compile", "--only-binary=:all:", f"--python-version={PYTHON_VERSION}", f"--target={folder}.new"]
        subprocess.run([*pip, *wanted], check=True)
        os.rename(f"{folder}.new", folder)
    return folder


def enter(library, packages, *, writable):
    """The start of a command line that runs in the root file system, with the build for that C library."""
    build, bind = PROJECT / "build/hosts" / library, "--bind" if writable else "--ro-bind"
    argv = ["bwrap", "--unshare-net", "--unshare-pid", "--die-with-parent", "--ro-bind", ROOT, "/"]
    argv += ["--dev", "/dev", "--proc", "/proc", "--ro-bind", "/sys", "/sys", "--chmod", "1777", "/dev/shm"]
    argv += ["--perms", "1777", "--tmpfs", "/tmp", bind, PROJECT, "/mnt", bind, packages, "/opt", "--chdir", "/mnt"]
    for name, place in (("venv", ".venv"), ("native", "src/xtrace/_native"), ("objects", "build")):
        (build / name).mkdir(parents=True, exist_ok=True)
        argv += [bind, build / name, f"/mnt/{place}"]
    return [*argv, "env", "-i", "PATH=/mnt/.venv/bin:/usr/bin", "HOME=/tmp", "LANG=C.UTF-8"]


def run_tests(host, packages, arguments):
    library = "musl" if host == "musl" else "glibc"
    subprocess.run([*enter(library, packages, writable=True), "tests/hosts/build", library], check=True)
    argv = [*enter(library, packages, writable=False), *AS_NOBODY * (os.geteuid() == 0)]
    if host == "musl":
        argv += ["env", "TEST_CC=musl-gcc", "CPATH=/mnt/build/kernel"]
    elif host == "docker":
        argv += ["build/docker_filter"]
    elif host == "gvisor":
        # Inside, the user who started it is root.
        argv += ["runsc", "--rootless", "--network=none", "--root=/tmp/runsc", "do", *AS_NOBODY]
    argv += ["python", "-m", "pytest", "--quiet", "-p", "no:cacheprovider", *(arguments or selection(host))]
    print(f"== {host}", flush=True)
    return subprocess.run(argv, stdin=subprocess.DEVNULL, check=False).returncode == 0


def main():
    parser = argparse.ArgumentParser(prog="make test-hosts", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=HOSTS, default=HOSTS)
    parser.add_argument("arguments", nargs="*", help="for pytest, in place of selection.txt")
    options = parser.parse_args()
    os.umask(0o022)
    make_root(ROOT.name, "trixie", DEBIAN_PACKAGES)
    packages = install_python_packages()
    failed = [host for host in options.only if not run_tests(host, packages, options.arguments)]
    sys.exit(f"failed on: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
