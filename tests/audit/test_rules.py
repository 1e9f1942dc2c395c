"""Each rule has a real command that breaks it, and a close counterpart that does not."""

import os
import re
import socket
import sys
from typing import NamedTuple

import pytest
from helpers.workspace import PROJECT, need

from xtrace.audit.rules import RULES

pytestmark = pytest.mark.usefixtures("sources")
PYTHON = f"{sys.executable} -IS -c"
TOKYO = {"TZ": "Asia/Tokyo"}
OLD = "touch -d 2001-02-03T04:05:06Z"


class Command(NamedTuple):
    script: str
    inputs: str = ""
    outputs: str = ""
    env: dict | None = None


class Pair(NamedTuple):
    rule: str
    path: str
    fix: str
    breaks: Command | str
    counterpart: Command | str


def pair(name, *fields):
    return pytest.param(Pair(name.split(":")[0], *fields), id=name)


C = Command
PAIRS = [
    pair("undeclared-read", "a.h", "--input a.h", C("gcc -c a.c", "a.c"), C("gcc -c a.c", "a.c a.h")),
    pair("undeclared-read: beside a depfile", "a.h", "a.h", C("gcc -c a.c", "a.c"), C("gcc -MD -c a.c", "a.c")),
    pair(
        "undeclared-read: by a depfile",
        "a.h",
        "in the depfile",
        "cat a.c a.h >out; echo 'out: a.c' >out.d",
        "cat a.c a.h >out; printf 'out: a.c \\\\\\n a.h\\na.h:\\n' >out.d",
    ),
    pair(
        "undeclared-write",
        "log",
        "--output log",
        C("cp a.c b; : >log", "", "b"),
        C("cp a.c b; : >log; rm log", "", "b"),
    ),
    pair("undeclared-write: removal", "words", "--output", C("mv words b", "", "b"), C("cp words b", "", "b")),
    pair("undeclared-probe", "words", "--input words", C("test -e words", "a.c"), C("test -e words", "words")),
    pair("undeclared-probe: absent", "flag", "--input flag", C("! test -e flag", "a.c"), C("! test -e flag", "flag")),
    pair("undeclared-enumeration", "", "--input .", C("cat *.c", "a.c dated.c"), C("cat *.c", "*.c")),
    pair("missing-output", "b", "remove b", C("cp a.c c", "", "b c"), C("cp a.c b", "", "b")),
    pair("missing-output: removed", "words", "write it", C("rm words", "", "words"), C("gzip words", "", "words")),
    pair("missing-output: stale", "words", "clean build", C("true", "", "words"), C(": >words", "", "words")),
    pair("unused-input", "words", "remove words", C("cat a.c", "a.c words"), C("cat a.c words", "a.c words")),
    pair("unused-input: in a glob", "dated.c", "narrow", C("cat a.c", "*.c"), C("cat a.c dated.c", "*.c")),
    pair("input-modified", "words", "copy", C("sed -i s/a/x/ words", "words"), C("sed s/a/x/ words >b", "words")),
    pair("input-modified: unread", "words", "copy", C(": >words", "."), C(": >new", ".")),
    pair("home-access", "~/.settings", "HOME", "cat ~/.settings", "cat words"),
    pair("home-access: declared", "~/.settings", "HOME", "cat ~/.settings", C("cat ~/.settings", "~/.settings")),
    pair("home-access: write", "~/.log", "XDG_CACHE_HOME", ": >~/.log", ": >~/.log; rm ~/.log"),
    pair("random", "/dev/urandom", "seed", "head -c8 /dev/urandom >b", "head -c8 /dev/zero >b"),
    pair("random: program", "/usr/bin/shuf", "seed", "shuf words", "sort words"),
    pair("absolute-path", "a.o", "-ffile-prefix-map", "gcc -g -c a.c", 'gcc -g -ffile-prefix-map="$PWD"=. -c a.c'),
    pair("absolute-path: link", "b", "relative", 'ln -s "$PWD/a.c" b', "ln -s a.c b"),
    pair("absolute-path: longer name", "b", "relative", 'echo "$PWD/x" >b', 'echo "$PWD-x" >b'),
    pair("absolute-path: run path", "a.out", "$ORIGIN", 'gcc a.c -Wl,-rpath,"$PWD"', "gcc a.c -Wl,-rpath,'$ORIGIN'"),
    pair("timestamp", "dated.o", "SOURCE_DATE_EPOCH", "gcc -c dated.c", "SOURCE_DATE_EPOCH=99 gcc -c dated.c"),
    pair("timestamp: seconds", "b", "SOURCE_DATE_EPOCH", "date +%s%N >b", "date -d @99 +%s%N >b"),
    pair("timestamp: time of day", "b", "SOURCE_DATE_EPOCH", C("date +%T >b", env=TOKYO), "date -d -5min +%T >b"),
    pair("timestamp: compact", "b", "SOURCE_DATE_EPOCH", "date +v%Y%m%d%H%M >b", "date +1%Y%m%d1 >b"),
    pair("timestamp: year", "b", "SOURCE_DATE_EPOCH", "echo Copyright $(date +%Y) >b", "date -d @99 +%Y >b"),
    pair("timestamp: gzip", "words.gz", "gzip with -n", "gzip words", "gzip -n words"),
    pair("timestamp: gzip, own file", "b.gz", "-n", "echo >b; gzip b", f"echo >b; {OLD} b; gzip b"),
    pair("timestamp: tar", "b.tar", "--mtime", "tar cf b.tar words", "tar cf b.tar --mtime=@99 words"),
    pair("timestamp: ar", "b.a", "modifier D", "ar rcU b.a words", "ar rcD b.a words"),
    pair("timestamp: zip", "b.zip", "touch -d", "zip -qX b.zip words", f"{OLD} words; zip -qX b.zip words"),
    pair("timezone", "b.zip", "TZ=UTC", C("zip -q b.zip words", env=TOKYO), C("TZ=UTC zip -q b.zip words", env=TOKYO)),
    pair("timezone: machine's", "b.zip", "TZ=UTC", f"{OLD} words; zip -qX b.zip words", "TZ=UTC0 zip -qX b.zip words"),
    pair("timezone: by rule", "b.zip", "TZ=UTC", "TZ=EST5 zip -qX b.zip words", "TZ=EST5 tar cf b.zip words"),
    pair("timezone: text", "b", "TZ=UTC", C("date -d @9 +%Z >b", env=TOKYO), C("date -ud @9 +%Z >b", env=TOKYO)),
    pair("hostname", "b", "host", "echo built on $(uname -n) >b", "echo built on $(uname -s) >b"),
    pair(
        "hostname: compiled in",
        "a.o",
        "host",
        """echo "char *h = \\"$(uname -n)\\";" | gcc -xc -c -o a.o -""",
        """echo "char *h = \\"$(uname -m)\\";" | gcc -xc -c -o a.o -""",
    ),
    pair("user", "b", "user", "echo built by $(whoami) >b", "whoami; echo built by us >b"),
    pair("user: tar", "b.tar", "--owner=0", "tar cf b.tar words", "tar cf b.tar --owner=0 --group=0 words"),
    pair("user: zip", "b.zip", "-X", "zip -q b.zip words", "zip -qX b.zip words"),
    pair("libc-version", "b", "version", "getconf GNU_LIBC_VERSION >b", "getconf PAGESIZE >b"),
    pair("libc-version: ldd", "b", "version", "ldd --version >b", "ldd --help >b"),
    pair("libc-version: symbols", "a.out", "-static", "gcc a.c", "gcc -c a.c"),
    pair("uncacheable", None, "pass the value", "nproc", "true"),
    pair("unchecked", "b.gz", "--reproduce", "gzip -n <a.c | head -c 30 >b.gz", "gzip -n <a.c >b.gz"),
]
TESTED_APART = {
    "network",
    "non-reproducible",
    "missing-dependency",
    "double-write",
    "read-write-race",
    "write-after-miss",
    "unhashed-input",
    "unhashed-variable",
    "unrestored-output",
}


def findings_of(command, rule, audit, workspace):
    script, inputs, outputs, env = Command(command) if isinstance(command, str) else command
    home = workspace.env["HOME"]
    workspace.sh("echo >~/.settings")
    report = audit(script, env, inputs=inputs.replace("~", home).split(), outputs=outputs.split())
    return [finding for finding in report.findings if finding.rule == rule]


@pytest.mark.parametrize("pair", PAIRS)
def test_the_command_breaks_the_rule(pair, audit, workspace):
    need("gcc", "zip", "/usr/share/zoneinfo/Asia/Tokyo")
    [finding] = findings_of(pair.breaks, pair.rule, audit, workspace)
    path = "" if pair.path is None else os.path.join("${ROOT}", pair.path.replace("~", workspace.env["HOME"]))
    assert finding.path == path.rstrip("/")
    assert pair.fix in finding.fix
    assert finding.chain or pair.rule == "unused-input"


@pytest.mark.parametrize("pair", PAIRS)
def test_its_counterpart_does_not(pair, audit, workspace):
    need("gcc", "zip", "/usr/share/zoneinfo/Asia/Tokyo")
    assert findings_of(pair.counterpart, pair.rule, audit, workspace) == []


def test_every_rule_has_a_pair_and_a_row_in_the_manual():
    assert {case.values[0].rule for case in PAIRS} | TESTED_APART == set(RULES)
    manual = (PROJECT / "docs/audit-reference.md").read_text()
    rows = re.findall(r"^\| `([a-z-]+)` \| (error|warning|note) \|", manual, re.MULTILINE)
    assert rows == [(rule.name, rule.level) for rule in RULES.values()]


def test_a_connection_is_named_and_a_socket_pair_is_not(audit):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
        [finding] = audit(f"{PYTHON} \"import socket; socket.socket().connect(('127.0.0.1', {port}))\"").findings
    assert (finding.rule, finding.level, finding.path) == ("network", "error", f"127.0.0.1:{port}")
    assert audit(f'{PYTHON} "import socket; socket.socketpair()"').findings == []


def test_a_local_server_is_a_warning(audit, workspace, monkeypatch):
    monkeypatch.chdir(workspace.root)
    with socket.create_server("daemon", family=socket.AF_UNIX):
        [finding] = audit(f"{PYTHON} \"import socket; socket.socket(socket.AF_UNIX).connect('daemon')\"").findings
    assert (finding.rule, finding.level, finding.path) == ("network", "warning", "${ROOT}/daemon")


def test_a_finding_has_the_chain_of_programs(audit, workspace):
    workspace.write("Makefile", "a.o: a.c a.h\n\tgcc -c a.c\n")
    [finding] = audit("make", inputs=["a.c", "Makefile"]).findings
    assert finding.chain == ("sh", "make", "gcc", "cc1")
    assert finding.message == "cc1 read ${ROOT}/a.h, which is not a declared input"
