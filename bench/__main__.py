"""Runs the benchmarks: python -m bench [--json FILE] [NAME...]."""

import argparse
import importlib
import json
import os
import pkgutil
import platform
import sys
import traceback
from collections.abc import Callable
from pathlib import Path

from bench.harness import Bench, Figure


def find_benchmarks() -> dict[str, Callable[[Bench], None]]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.name[0] != "_"]
    modules = {name: importlib.import_module(f"bench.{name}") for name in names}
    return {name: module.run for name, module in modules.items() if hasattr(module, "run")}


def main() -> int:
    benchmarks = find_benchmarks()
    parser = argparse.ArgumentParser(prog="python -m bench")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(benchmarks)} (default: all)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    options = parser.parse_args()
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"no benchmark is called {min(unknown)}; there are {', '.join(benchmarks)}")

    machine = f"Linux {platform.release()}, {platform.machine()}, {len(os.sched_getaffinity(0))} cores"
    print(f"{machine}, load {os.getloadavg()[0]:.2f}. Medians of interleaved runs, and their quartiles.")
    figures: list[Figure] = []
    broken = []
    for name in options.names or benchmarks:
        try:
            with Bench(name, figures) as bench:
                benchmarks[name](bench)
        except Exception:
            traceback.print_exc()
            broken.append(name)

    if options.json:
        rows = [figure._asdict() | {"met": figure.met} for figure in figures]
        document = {"format": "xtrace-bench", "version": 1, "machine": machine, "figures": rows}
        options.json.write_text(json.dumps(document, indent=1) + "\n")
    verdicts = [figure.met for figure in figures if figure.met is not None]
    print(f"\n{sum(verdicts)} of {len(verdicts)} targets met", *(f"; {name} broke" for name in broken), sep="")
    return 1 if broken else 0


if __name__ == "__main__":
    sys.exit(main())
