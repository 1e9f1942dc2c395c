#!/bin/sh
# Trace a compile, cache it, and see the cache notice a header that was not there before.
set -eu

scratch=$(mktemp -d)
export XTRACE_DIR="$scratch/store"
trap 'xtrace server stop >/dev/null; rm -rf "$scratch"' EXIT
mkdir -p "$scratch/hello/near" "$scratch/hello/far"
cd "$scratch/hello"
echo '#define ANSWER 42' >far/answer.h
printf '#include <answer.h>\nint answer(void) { return ANSWER; }\n' >hello.c

step() {
    printf '\n$ %s\n' "$1"
    eval "$1"
}

compile='gcc -Inear -Ifar -c hello.c'
step "xtrace -- $compile"
step 'xtrace show'
step "xtrace --cache -- $compile"
step "rm hello.o; xtrace --cache -- $compile; ls"
step 'xtrace explain'
step "echo '#define ANSWER 43' > near/answer.h; xtrace --cache -- $compile"
step 'xtrace explain'
