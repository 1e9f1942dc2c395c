"""Changes one value of a JSON or TOML text. Changing bytes at random seldom leaves such a text well formed."""

import random
import re

_SCALAR = rb'"(?:[^"\\\n]|\\.)*"|-?\d++|true|false|null'
_PLACES = [re.compile(pattern) for pattern in (_SCALAR, rb"\[[^\[\]]*+\]", rb"\{[^{}]*+\}", rb"\[\[.*?\]\]")]
_VALUES = [
    *(
        b"null",
        b"true",
        b"0",
        b"1",
        b"2",
        b"-1",
        b"0.5",
        b"1e999",
        b"NaN",
        b"nan",
        b"1979-05-27",
        b"9" * 18,
        b"9" * 400,
    ),
    *(b"[]", b"{}", b"[[]]", b"[null]", b'[""]', b'{"a":[]}', b"{a=1}", b"[" * 2000 + b"]" * 2000),
    *(b'""', b'"a"', b'"/"', b'".."', b'"\\u0000"', b'"\\ud800"', b'"\\udc80"', b'"\\n"', b'"\\""', b'"${X}"', b'"$"'),
]


def with_each_odd_value(data):
    """Every single change, which takes chance much longer to go through."""
    spans = [found.span() for places in _PLACES for found in places.finditer(data)]
    return (data[:start] + value + data[end:] for start, end in spans for value in _VALUES)


def with_odd_value(data, seed):
    """None if there is no value to change."""
    chance = random.Random(seed)
    if not (places := list(chance.choices(_PLACES, (6, 2, 1, 1))[0].finditer(data))):
        return None
    start, end = chance.choice(places).span()
    return data[:start] + chance.choice([*_VALUES, chance.choice(places)[0]]) + data[end:]
