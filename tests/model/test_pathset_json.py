"""Pathsets survive being written as JSON and read back."""

import io
import json
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from xtrace import XtraceError
from xtrace.model.pathset import Entry, Kind, Output, OutputKind, Pathset, read_pathset, write_pathset

EXAMPLE = {
    "format": "xtrace-pathset",
    "version": 1,
    "entries": [{"path": "${ROOT}/far/é.h", "kind": "read"}, {"path": "${ROOT}/near/é.h", "kind": "miss"}],
    "outputs": [{"path": "${ROOT}/m.o"}],
}
PATHSET = Pathset((Entry("${ROOT}/far/é.h", Kind.READ), Entry("${ROOT}/near/é.h", Kind.MISS)), (Output("${ROOT}/m.o"),))

names = st.binary(min_size=1).map(lambda name: os.fsdecode(name.replace(b"/", b"_").replace(b"\0", b"_") + b"x"))
paths = st.builds("{}/{}".format, st.sampled_from(["", "${ROOT}", "/usr"]), names)
entries = st.sets(st.builds(Entry, paths, st.sampled_from(Kind), st.booleans())).map(sorted).map(tuple)
outputs = st.sets(st.builds(Output, paths, st.sampled_from(OutputKind))).map(sorted).map(tuple)


def written(pathset):
    write_pathset(pathset, file := io.BytesIO())
    return file.getvalue()


def read(document):
    return read_pathset(io.BytesIO(document if isinstance(document, bytes) else json.dumps(document).encode()))


def test_the_plain_form():
    assert json.loads(written(PATHSET)) == EXAMPLE


@settings(derandomize=True, max_examples=50, deadline=None, database=None)
@given(st.builds(Pathset, entries, outputs, st.booleans()))
def test_any_pathset_survives(pathset):
    assert read(written(pathset)) == pathset


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_it_reads_as_an_editor_saves_it(encoding):
    assert read(json.dumps(EXAMPLE, indent=2, ensure_ascii=False).replace("\n", "\r\n").encode(encoding)) == PATHSET


def test_order_repeats_and_unknown_fields_do_not_matter():
    assert read(EXAMPLE | {"entries": EXAMPLE["entries"][::-1] * 2, "later": 1}) == PATHSET


@pytest.mark.parametrize(
    ("document", "message"),
    [
        (b"", "not valid JSON: it is empty"),
        (EXAMPLE | {"outputs": [{"path": "/a", "kind": ""}]}, "the kind ''"),
        (b"[" * 100_000, "nested too deeply"),
        (json.dumps(EXAMPLE, ensure_ascii=False).encode("cp1252"), "save the file as UTF-8"),
        ([], "not an xtrace-pathset"),
        (EXAMPLE | {"version": 2}, "version 2"),
        (EXAMPLE | {"version": True}, "whole number"),
        (EXAMPLE | {"entries": None}, '"entries" is missing'),
        (EXAMPLE | {"entries": ["/a"]}, r"entries\[0\]: expected an object"),
        (EXAMPLE | {"entries": [{"path": "/a", "kind": "wrote"}]}, "the kind 'wrote'"),
        (EXAMPLE | {"entries": [{"path": "/\ud800", "kind": "read"}]}, "no file name can"),
        (EXAMPLE | {"outputs": [{"path": "/a\0"}]}, "no file name can"),
        *(
            (EXAMPLE | {"outputs": [{"path": path}]}, r"outputs\[0\]: .* must start with")
            for path in ["", "a", "/a/", "//a", "/a/../b", "${ROOT}/..", "${ROOT}x"]
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(document, message):
    with pytest.raises(XtraceError, match=message):
        read(document)


def test_an_endless_file_is_refused(monkeypatch):
    monkeypatch.setattr("xtrace.model.limits.JSON_BYTES", 1 << 20)
    with open("/dev/zero", "rb") as endless, pytest.raises(XtraceError, match="over the limit of 1 MiB"):
        read_pathset(endless)


@given(entries, outputs, st.booleans())
@settings(max_examples=20)
def test_the_public_methods_keep_every_name(entries, outputs, located):
    pathset = Pathset(entries, outputs, located)
    assert Pathset.from_json(pathset.to_json()) == Pathset.from_json(pathset.to_json().encode("utf-16")) == pathset


@pytest.mark.parametrize("text", [EXAMPLE, None, "", "\ud800"])
def test_from_json_refuses_all_but_a_pathsets_text(text):
    with pytest.raises(XtraceError):
        Pathset.from_json(text)
