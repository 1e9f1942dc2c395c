"""Fuzzes the parsers with atheris, one at a time: `make fuzz SECONDS=60 ONLY='trace settings'`.

An input that breaks one is written to its folder in `findings`, where the tests pick it up.
"""

import argparse
import os
import re
import shutil
import sys
import tempfile
from multiprocessing import get_context
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["xtrace"]):
    from fuzz.mutate import with_each_odd_value, with_odd_value
    from fuzz.seeds import FINDINGS, findings, seeds
    from fuzz.targets import TARGETS, attempt

WORK = Path(__file__).parents[2] / "build/fuzz"
LIMITS = ("-max_len=16384", "-timeout=10", "-rss_limit_mb=1500")


def survives(name, inputs, seconds, scratch):
    corpus, found, log = WORK / name, WORK / f"{name}.found", WORK / f"{name}.log"
    corpus.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(inputs):
        (corpus / f"seed-{number}").write_bytes(data)
    found.unlink(missing_ok=True)
    options = [*LIMITS, f"-max_total_time={seconds}", f"-exact_artifact_path={found}", "-print_final_stats=1"]
    # libFuzzer ends the process that it runs in.
    child = get_context("fork").Process(target=fuzz, args=(name, inputs[0], [*options, str(corpus)], log, scratch))
    child.start()
    child.join()
    runs = re.search(rb"number_of_executed_units: (\d+)", log.read_bytes())
    print(f"{name:<18}" + (f"broke: see {log}" if child.exitcode else f"{int(runs[1]):>11,} runs"), flush=True)
    if found.exists():
        (FINDINGS / name).mkdir(parents=True, exist_ok=True)
        shutil.copy(found, FINDINGS / name / str(len(findings(name)) + 1))
    return not child.exitcode


def fuzz(name, first_input, options, log, scratch):
    def try_one(data):
        try:
            attempt(name, data)
        except Exception:
            # libFuzzer would do this as the process exits, but a forked child skips that.
            (WORK / f"{name}.found").write_bytes(data)
            raise

    sweep = with_each_odd_value(first_input)

    def mutate(data, most, seed):
        changed = seed % 2 and (next(sweep, None) or with_odd_value(data, seed))
        return changed[:most] if changed else atheris.Mutate(data, most)

    tempfile.tempdir = scratch
    with open(log, "wb") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    atheris.Setup([sys.argv[0], *options], try_one, custom_mutator=mutate)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("--seconds", type=int, default=30, help="for each parser")
    parser.add_argument("names", nargs="*", metavar="PARSER")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(TARGETS):
        parser.error(f"{min(unknown)} is none of {' '.join(TARGETS)}")
    with tempfile.TemporaryDirectory() as scratch:
        inputs = seeds(Path(scratch))
        results = [survives(name, inputs[name], arguments.seconds, scratch) for name in arguments.names or TARGETS]
    return not all(results)


sys.exit(main())
