#!/usr/bin/env python3
"""Build the C files under the working directory into one program. No header is declared anywhere.

    python build.py [PROGRAM]

CC, CFLAGS and LDLIBS are as for make. Objects go to build/, and the store is XTRACE_DIR or .xtrace.
"""

import os
import shlex
import sys

import xtrace

BUILD = "build"

graph = xtrace.Graph(os.environ.get("XTRACE_DIR", ".xtrace"))


def words(variable, default=""):
    return shlex.split(os.environ.get(variable, default))


def tool(*arguments):
    # With so small an environment, no other variable can cause a rebuild.
    done = graph.run([*words("CC", "cc"), *arguments], env={"PATH": os.environ["PATH"]})
    sys.stderr.buffer.write(done.stderr)


@graph.task
def sources(folder):
    found = []
    for name in graph.listdir(folder):
        path = os.path.join(folder, name)
        if name.endswith(".c"):
            found.append(path)
        elif name != BUILD and not name.startswith(".") and os.path.isdir(path):
            found += sources(path)
    return found


@graph.task
def compile_one(source):
    print("compile", os.path.normpath(source))
    target = os.path.normpath(f"{BUILD}/{source}.o")
    os.makedirs(os.path.dirname(target), exist_ok=True)
    tool(*words("CFLAGS"), "-c", source, "-o", target)
    return graph.declare_output(target)


@graph.task
def link(program, objects):
    print("link", program)
    tool(*objects, *words("LDLIBS"), "-o", program)
    return graph.declare_output(program)


def main(program=f"{BUILD}/main"):
    try:
        with graph:
            link(program, [compile_one(source) for source in sources(".")])
    except xtrace.XtraceError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:2])
