"""`xtrace.Action` normalises its arguments, and names the bad ones."""

from pathlib import Path

import pytest

from xtrace import Action, XtraceError


def test_paths_and_bytes_become_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MARK", "1")
    action = Action([Path("cat"), b"\xff"], cwd="./sub/", roots={"SDK": Path("/opt")}, inputs=iter([Path("a")]))
    assert (action.argv, action.cwd) == (("cat", "\udcff"), str(tmp_path.resolve() / "sub"))
    assert (action.env["MARK"], action.roots, action.inputs) == ("1", {"SDK": "/opt"}, ("a",))


def test_dotdot_is_left_for_the_disk_to_resolve():
    assert Action(["true"], cwd="/a/link/..").cwd == "/a/link/.."


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"argv": []}, "argv is empty"),
        ({"argv": "gcc -c a.c"}, "argv takes a list"),
        ({"argv": None}, "argv takes a list"),
        ({"argv": ["sleep", 1]}, "argv takes text or a path, not int"),
        ({"argv": ["a\0b"]}, "NUL"),
        ({"argv": ["\ud800"]}, "no encoding"),
        ({"inputs": "*.c"}, "inputs takes a list"),
        ({"outputs": Path("o")}, "outputs takes a list"),
        ({"env": ["A=1"]}, "env takes a mapping"),
        ({"env": {"A": 1}}, "the variable 'A' takes text"),
        ({"env": {"A=B": ""}}, "cannot hold '='"),
        ({"roots": {"a}b": "/"}}, "root's name"),
        ({"roots": ["/"]}, "roots takes a mapping"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(XtraceError, match=message):
        Action(**{"argv": ["true"]} | arguments)
