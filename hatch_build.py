"""Compiles csrc/ into the wheel."""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# The programs are linked statically, so a wheel that is passed on must carry the C library's terms.
GLIBC_TERMS = (
    ("/usr/share/doc/libc6/copyright", "glibc/copyright"),
    ("/usr/share/common-licenses/LGPL-2.1", "glibc/LGPL-2.1"),
)


class NativeBuild(BuildHookInterface[Any]):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if sys.platform != "linux":
            raise SystemExit("xtrace runs on Linux only")
        if missing := [tool for tool in ("make", os.environ.get("CC", "cc").split()[0]) if not shutil.which(tool)]:
            raise SystemExit(f"building xtrace needs {' and '.join(missing)}; on Debian, install build-essential")

        self._scratch = tempfile.TemporaryDirectory()
        editable = version == "editable"
        out = Path(self.root, "src/xtrace/_native") if editable else Path(self._scratch.name, "out")
        settings = [f"BUILD={self._scratch.name}/objects", f"PYTHON={sys.executable}", "WERROR="]
        settings += [] if editable else [f"OUT={out}"]
        subprocess.run(
            ["make", "-s", f"-j{os.cpu_count()}", "native", *settings], cwd=Path(self.root, "csrc"), check=True
        )

        build_data["pure_python"] = False
        build_data["tag"] = f"py3-none-linux_{platform.machine()}"
        build_data["shared_scripts"].update({str(out / name): name for name in ("xtrace", "xtrace-cache")})
        if not editable:
            build_data["force_include"][str(out)] = "xtrace/_native"
            build_data["extra_metadata"].update({path: name for path, name in GLIBC_TERMS if os.path.exists(path)})

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
