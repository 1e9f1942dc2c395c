"""Debian root file systems for the tests, each made once by mmdebstrap."""

import os
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parents[2]
CACHE = PROJECT / ".cache/hosts"
AS_NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]


def make_root(name, suite, packages, script=None):
    """Returns its folder. `script` is run inside, as root, with the mirror's URL as its argument."""
    root = CACHE / name
    if root.exists():
        return root
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirrors = subprocess.run(query, capture_output=True, text=True, check=True).stdout.split()
    if not mirrors:
        sys.exit("apt knows no Debian mirror here; run `apt-get update`")
    CACHE.mkdir(parents=True, exist_ok=True)
    as_root, draft = ["sudo"] * (os.geteuid() != 0), f"{root}.new"
    subprocess.run([*as_root, "rm", "-rf", "--one-file-system", draft], check=True)
    options = ["--variant=apt", "--dpkgopt=force-unsafe-io", f"--include={packages}"]
    if script:
        options += [f"--customize-hook=chroot \"$1\" sh -s '{mirrors[0]}' <'{script}'"]
    subprocess.run([*as_root, "mmdebstrap", *options, suite, draft, mirrors[0]], check=True, umask=0o022)
    os.rename(draft, root)
    return root
