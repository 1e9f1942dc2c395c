"""The keyword arguments of `@graph.task`."""

import logging

import pytest


def test_eval_always_runs_once_a_revision_and_its_readers_only_on_a_change(graph, here, ran, revise):
    @graph.task(eval_always=True)
    def clock():
        ran.append("clock")
        return graph.read_text("time")

    @graph.task
    def reader():
        ran.append("reader")
        return clock() + clock()

    here.write("time", "1")
    assert revise(reader) == ("11", ["reader", "clock"])
    assert revise(reader) == ("11", ["clock"])
    here.write("time", "2")
    assert revise(reader) == ("22", ["clock", "reader"])


def test_no_hash_is_red_whenever_it_runs(graph, here, ran, revise):
    @graph.task(no_hash=True)
    def length():
        ran.append("length")
        return len(graph.read_text("f"))

    @graph.task
    def reader():
        ran.append("reader")
        return length()

    here.write("f", "a")
    revise(reader)
    assert revise(reader) == (1, [])
    here.write("f", "b")
    assert revise(reader) == (1, ["length", "reader"])


@pytest.mark.parametrize("no_hash", [False, True])
def test_a_value_that_is_not_kept_is_computed_only_when_it_is_needed(graph, ran, revise, no_hash):
    @graph.task(cache_on_disk_if=lambda n: n > 1, no_hash=no_hash)
    def square(n):
        ran.append(n)
        return n * n

    @graph.task
    def total():
        ran.append("total")
        return square(1) + square(2)

    assert revise(total) == (5, ["total", 1, 2])
    assert revise(total) == (5, [])
    assert revise(square, 2) == (4, [])
    assert revise(square, 1) == (1, [1])
    assert revise(total) == (5, [])


def test_anon_is_known_by_its_dependencies_and_is_never_forced(graph, here, ran, revise):
    @graph.task(anon=True)
    def apply(function):
        ran.append("apply")
        return function(graph.read_text("f"))

    @graph.task
    def caller():
        ran.append("caller")
        return apply(len), apply(str.upper)

    here.write("f", "a")
    assert revise(caller) == ((1, "A"), ["caller", "apply", "apply"])
    assert revise(caller) == ((1, "A"), [])
    here.write("f", "b")
    assert revise(caller) == ((1, "B"), ["caller", "apply", "apply"])


def test_a_projection_shields_its_readers(graph, here, ran, revise):
    @graph.task(eval_always=True, no_hash=True)
    def settings():
        ran.append("settings")
        return dict(line.split("=") for line in graph.read_text("settings").split())

    @graph.task
    def setting(name):
        ran.append(f"setting {name}")
        return settings()[name]

    @graph.task
    def use(name):
        ran.append(f"use {name}")
        return setting(name)

    def both():
        return use("a"), use("b")

    here.write("settings", "a=1 b=2")
    revise(both)
    here.write("settings", "a=1 b=3")
    assert revise(both) == (("1", "3"), ["settings", "setting a", "setting b", "use b"])


@pytest.mark.parametrize("size", [1, 100_000])
def test_a_value_that_was_never_loaded_stays_stored(graph, here, ran, revise, size):
    @graph.task
    def text():
        ran.append("text")
        return "x" * size

    @graph.task
    def length():
        return len(text())

    @graph.task
    def top():
        ran.append("top")
        return length() + int(graph.read_text("n"))

    for number in range(3):
        here.write("n", str(number))
        assert revise(top) == (size + number, ["top"] if number else ["top", "text"])
    assert revise(text) == ("x" * size, [])


def test_a_green_dependency_is_not_loaded(graph, here, ran, revise):
    @graph.task
    def large():
        ran.append("large")
        return "x" * 100_000

    @graph.task
    def length():
        return len(large())

    revise(length)
    here.sh('rm -r "$XTRACE_DIR/blobs"')
    assert revise(length) == (100_000, [])
    assert revise(large) == ("x" * 100_000, ["large"])
    assert revise(large)[1] == []


@pytest.mark.parametrize(
    ("levels", "is_kept"), [("local", True), (["local", "remote"], True), ("remote", False), ((), False)]
)
def test_levels_without_a_remote(graph, ran, revise, levels, is_kept):
    task = graph.task(levels=levels)(lambda: ran.append("task"))
    reader = graph.task(lambda: ran.append("reader") or task())
    revise(reader)
    assert revise(reader)[1] == ([] if is_kept else ["task"])


def test_an_ignored_argument_is_not_in_the_key_and_only_the_caller_can_supply_it(graph, here, ran, revise):
    @graph.task(ignore=["log"])
    def length(log, path):
        ran.append(log.name)
        return len(graph.read_text(path))

    @graph.task(ignore="log")
    def outer(log):
        ran.append("outer")
        return length(log, "f")

    first, second = logging.getLogger("first"), logging.getLogger("second")
    here.write("f", "a")
    assert revise(outer, first) == (1, ["outer", "first"])
    assert revise(outer, second) == (1, [])
    here.write("f", "b")
    assert revise(outer, log=second) == (1, ["outer", "second"])
