"""Which values tasks can take and return, and that they come back unchanged."""

import collections
import enum
import json
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pytest

from xtrace import XtraceError
from xtrace.graph.code.fingerprint import CodeFingerprints
from xtrace.graph.values import Codec, Undecodable
from xtrace.model.roots import Roots


@dataclass
class Box:
    items: list = field(default_factory=list)

    def __post_init__(self):
        self.items = [*self.items, "checked"]
        self.count = len(self.items)


@dataclass(frozen=True, slots=True)
class Point:
    x: object


class Pair(NamedTuple):
    left: int
    right: int


class Colour(enum.Enum):
    RED = 1


VALUES = [
    *(None, 0, 1, True, 1.0, 0.0, -0.0, 1j, float("inf"), float("nan"), -(10**30), "1", b"1", bytearray(b"1")),
    *("", "é\n", "\udcff", "\ud83d\ude00", "\U0001f600", Path("1"), Colour.RED),
    *([], (), {}, set(), frozenset(), [1, 2], (1, 2), Pair(1, 2), ["list", 1, 2], {1}, {True}, {(1, b"")}),
    *({"a": 1, "b": 2}, {"b": 2, "a": 1}, {1: 1}, {"1": 1}, {(1, 2): [{}]}, Box([Point(1)]), Point(1), Point(True)),
]


def test_values_keep_their_types_as_arguments_and_results(graph, ran, revise):
    @graph.task
    def same(value):
        ran.append(1)
        return value

    def each():
        return ascii([same(value) for value in VALUES])

    assert revise(each) == (ascii(VALUES), [1] * len(VALUES))
    assert revise(each) == (ascii(VALUES), [])
    assert revise(same, Box())[0].count == 1
    assert revise(same, 10**5000)[0] == 10**5000


@pytest.mark.parametrize("value", [[1], [[1]], {"a": [1]}, ([1],), Box([1]), Point([1])])
def test_changing_a_value_reaches_nobody_else(graph, value):
    def spoil(thing):
        while not (isinstance(thing, list) and thing[0] == 1):
            thing = (
                thing["a"]
                if isinstance(thing, dict)
                else getattr(thing, "x", None) or getattr(thing, "items", None) or thing[0]
            )
        thing.append("spoiled")

    give, take, before = graph.task(lambda: value), graph.task(lambda given: spoil(given)), repr(value)
    for _ in range(2):
        with graph:
            spoil(give())
            take(value)
            assert repr(give()) == repr(value) == before


def _itself():
    loop = []
    loop.append(loop)
    return loop


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (object, "type object"),
        (lambda: [len], "builtin_function"),
        (lambda: Point(collections.OrderedDict()), "collections.OrderedDict"),
        (lambda: (n for n in ()), "generator"),
        (_itself, "holds itself"),
    ],
)
def test_anything_else_is_an_error_that_names_the_task(graph, make, cause):
    @graph.task
    def odd(argument=None):
        return make()

    with graph:
        with pytest.raises(XtraceError, match=f"task .*odd returned .*{cause}"):
            odd()
        with pytest.raises(XtraceError, match=f"task .*odd was given .*{cause}.* 'argument'"):
            odd(make())


def test_decoding_imports_and_calls_nothing(tmp_path):
    code = CodeFingerprints()
    codec = Codec(code, Roots({"ROOT": "/r"}))
    popen = code.of_class(__import__("subprocess").Popen)
    for tree in (
        ["object", "this.Zen", ""],
        ["object", "os.system", "", f"touch {tmp_path}/made"],
        ["object", "subprocess.Popen", popen, "args", ["list", "touch", f"{tmp_path}/made"]],
        ["object", f"{__name__}.Point", "another version", "x", 1],
        *([], [[]], ["dict", 1], ["set", ["list"]], ["int"], ["output", 1, 2], ["output", "${NO}/a", ""], {"a": 1}),
    ):
        with pytest.raises(Undecodable):
            codec.decode(json.dumps(tree))
    with pytest.raises(Undecodable):
        codec.decode("[" * 100_000)
    assert "this" not in sys.modules
    assert not list(tmp_path.iterdir())


def test_a_method_as_a_task(graph, ran, revise):
    @dataclass(frozen=True)
    class Square:
        side: int

        @graph.task
        def area(self):
            ran.append(self.side)
            return self.side**2

    assert [revise(Square(side).area) for side in (2, 3, 2)] == [(4, [2]), (9, [3]), (4, [])]
