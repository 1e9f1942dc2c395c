"""Inputs that each target accepts: from the frozen samples, and from real tools."""

import bz2
import gzip
import io
import json
import lzma
import shutil
import subprocess
import tarfile
import time
import zipfile
from contextlib import closing
from pathlib import Path

import zstandard
from fuzz.targets import IMAGE_DIGEST, PACKED
from helpers.workspace import BIN

from xtrace._native.wire_table import Field, RequestKind
from xtrace.graph.node import TaskNode, encode_node
from xtrace.history.statistics import Statistics
from xtrace.lookup.last_run import last_run_key
from xtrace.server.wire import encode_fields
from xtrace.store.encoding import encode_record
from xtrace.store.local import LocalStore
from xtrace.trace import layout

SAMPLES = max(Path(__file__).parent.parent.glob("formats/samples/*"))
FINDINGS = Path(__file__).with_name("findings")

ENV = {"PATH": "/usr/bin:/bin"}
REQUEST = {
    **dict.fromkeys(Field, ("18",)),
    **dict.fromkeys([Field.DESCRIPTOR, Field.STEP_DESCRIPTOR], ("1 4480 13 99 0 0 1 0",)),
    **dict.fromkeys([Field.HOST, Field.STEP_HOST], ("name", "(none)", "2", "0 -1 " * 16)),
}
MAKEFILE = """\
vpath %.c src
all: a.o b\\ c | folder
a.o a.d &: ; touch $@ \\
  more
b\\ c:: ; @echo b
folder: ; mkdir $@
.PHONY: all
"""
MANIFEST = b"""\
flags = -O2 $
  -g
# a comment
rule cc
  command = cc $flags ${extra} -c $in -o $out
  depfile = $out.d
build a$ b.o | a.d: cc ./a$:b.c | gen.h || folder |@ check
  extra = $$HOME $flags
default a$ b.o
"""
TOTALS = Statistics(1, 2, 3, 4, {"new": 5}, {"socket": 6})
DEPFILE = b"a.o a\\ b.d: a.c \\\n /usr/include/a\\#$$.h c:d.h # comment\r\n\na.c:\n"


def seeds(scratch):
    """By target."""
    scratch.mkdir(parents=True, exist_ok=True)
    entry, _, run = next(SAMPLES.glob("store/history/*/*.entry")).read_bytes().partition(b"\n")
    image = json.loads((SAMPLES / "store/images/tiny/image.json").read_bytes()) | {"digest": IMAGE_DIGEST}
    return _stored(scratch) | {
        "events": [_log(scratch)],
        "spool": [b"\x01\x02\0\0\0a\n\x02\x01\0\0\0b"],
        "request": [encode_fields({**REQUEST, Field.KIND: [kind]}) for kind in RequestKind],
        "pathset": [(SAMPLES / "pathset.json").read_bytes()],
        "imported": [(SAMPLES / "export.json").read_bytes()],
        "trace": [(SAMPLES / "trace.jsonl").read_bytes()],
        "baseline": [(SAMPLES / "baseline.json").read_bytes()],
        "settings": [(SAMPLES / "xtrace.toml").read_bytes()],
        "history-entry": [entry],
        "history-run": [run],
        "statistics": [json.dumps({"format": "xtrace-statistics", "version": 1, **TOTALS.fields()}).encode()],
        "explanation": [json.loads(entry)["explanation"].encode()],
        "action-result": [path.read_bytes() for path in SAMPLES.glob("remote/ac/*/*")],
        "pack": [zstandard.compress(b"".join(PACKED))],
        "remote-health": [json.dumps({"message": "down", "seen_at": time.time(), "damaged": ["ab"]}).encode()],
        "image": [json.dumps(image).encode()],
        "depfile": [DEPFILE],
        "response-file": [b"""-DA="b c" 'it'\\''s' a\\ b\n@more"""],
        "make-database": [_make_database(scratch)],
        "ninja-manifest": [MANIFEST],
        "audited-archive": _archives(scratch),
    }


def findings(name):
    """The inputs that once broke a target."""
    return sorted((FINDINGS / name).glob("*"))


def _stored(scratch):
    blobs = [zstandard.decompress(path.read_bytes()) for path in SAMPLES.glob("store/blobs/*/*")]
    with closing(LocalStore(shutil.copytree(SAMPLES / "store", scratch / "store"))) as store:
        result, note = store.get_records(["2" * 64, last_run_key("1" * 64)])
        return {
            "stored-pathset": store.candidates("1" * 64),
            "stored-result": [result.data],
            "last-run": [note.data],
            "record": [encode_record(result)],
            "build-record": [blob for blob in blobs if b'"xtrace-build"' in blob],
            "priming-record": [blob for blob in blobs if b'"xtrace-speculative-actions"' in blob],
            "graph-node": [encode_node(TaskNode([("Ta", "0", 1)], "1", "", result.blobs[0], result.data.decode()))],
        }


def _log(scratch):
    """Of a real command, without the room before its first event."""
    script = "echo a >a && ln -s a b && mv a c && rm b c"
    subprocess.run(
        [BIN / "xtrace", "--bare", scratch / "log", "auto", "--", "sh", "-c", script], cwd=scratch, env=ENV, check=True
    )
    with open(scratch / "log", "rb") as log:
        header = layout.read_header(log)
        log.seek(header.first)
        events = log.read(header.end - header.first)
    return layout.HEADER.pack(*header._replace(first=layout.HEADER.size, end=1 << 40)) + events


def _make_database(scratch):
    argv = ["make", "-f", "-", "-rR", "--dry-run", "--print-data-base", "--trace"]
    return subprocess.run(argv, input=MAKEFILE.encode(), cwd=scratch, env=ENV, capture_output=True, check=True).stdout


def _archives(scratch):
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w", format=tarfile.PAX_FORMAT) as archive:
        archive.addfile(member := tarfile.TarInfo("é"))
        member.name, member.size = "a", 4
        archive.addfile(member, io.BytesIO(b"text"))
    with zipfile.ZipFile(zipped := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", "text")
        archive.writestr("b", "text", zipfile.ZIP_LZMA)
    script = "echo 'int a;' | cc -g -gz -c -xc - -o a-long-member-name.o && ar rcU lib.a a-long-member-name.o"
    subprocess.run(script, shell=True, cwd=scratch, check=True)
    plain = tar.getvalue().rstrip(b"\0").ljust(4096, b"\0")
    compressed = [compress(plain) for compress in (gzip.compress, bz2.compress, lzma.compress, zstandard.compress)]
    return [plain, zipped.getvalue(), (scratch / "lib.a").read_bytes(), *compressed]
