"""Kinds of program whose habits the checks allow for."""

COMPILERS = frozenset({"cc", "c++", "gcc", "g++", "cpp", "cc1", "cc1plus", "lto1", "clang", "clang++", "rustc", "as"})
LINKERS = frozenset({"ld", "ld.bfd", "ld.gold", "ld.lld", "lld", "mold", "collect2", "lto-wrapper"})
MAKES = frozenset({"make", "gmake"})
BUILD_TOOLS = MAKES | {"ninja", "samu", "cargo", "cmake", "go"}
# They try many places for each file that they need, and are content to find it in one.
SEARCHERS = COMPILERS | LINKERS | BUILD_TOOLS | {"ar", "ranlib", "javac", "m4", "rustup"}
