"""Each fix that the audit suggests is applied as it is worded, in another checkout. The finding must go, and the
command must still hit the cache. The fixes for a build's graph and for task runners are applied beside their rules."""

import json
import os
import re
import shlex
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import pytest
from helpers.workspace import need

import xtrace

pytestmark = pytest.mark.usefixtures("sources")
MAKEFILE = "a.out: a.o\n\tgcc a.o\na.o: a.c a.h\n\tgcc -g @@ -c a.c\n"
CMAKE = "cmake_minimum_required(VERSION 3.13)\nproject(a C)\n@@\nadd_executable(a a.c)\n"
RUST = "#[no_mangle] pub fn a() {}"


class Case(NamedTuple):
    rule: str
    quoted: str
    """Finds in the fix the words that take the place of each @@."""
    script: str
    files: dict | None = None
    applied: str = "{}"
    faulty: str = ""
    """What stands for @@ until then."""
    before: str = ":"
    tool: str = "gcc"


def case(name, *fields, **named):
    return pytest.param(Case(name.split(":")[0], *fields, **named), id=name)


WITH = r"with (.*)"
CASES = [
    case("absolute-path", WITH, "gcc -g @@ -c a.c"),
    case("absolute-path: from a subfolder", WITH, "mkdir -p sub; cd sub; gcc -g @@ -c ../a.c"),
    case("absolute-path: through a link", WITH, "gcc -g @@ -c a.c", before='ln -s "$PWD" "$PWD-link"'),
    case("absolute-path: home", WITH, "gcc @@ -c ~/f.c", before="echo 'char *f = __FILE__;' >~/f.c"),
    case("absolute-path: make", WITH, "make -s", {"Makefile": MAKEFILE}),
    case(
        "absolute-path: recursive make",
        WITH,
        "make -s -C sub",
        {"sub/Makefile": "a.o:\n\tgcc -g @@ -c $(CURDIR)/../a.c\n"},
    ),
    case(
        "absolute-path: cmake",
        r"`(.*)`",
        "make -s -C build a.o",
        {"CMakeLists.txt": CMAKE},
        before="cmake -B build -DCMAKE_BUILD_TYPE=Debug -DCMAKE_C_COMPILER_FORCED=1",
        tool="cmake",
    ),
    case("absolute-path: run path", r"as in (.*)", "gcc a.c @@", faulty='-Wl,-rpath,"$PWD"'),
    case(
        "absolute-path: run path in make",
        r"as in (.*)",
        "make -s; readelf -d a.out | grep -q 'path: .[/$]'",
        {"Makefile": "a.out: a.c a.h\n\tgcc a.c @@\n"},
        faulty="-Wl,-rpath,$(CURDIR)",
    ),
    case("absolute-path: rustc", WITH, "rustc -g --crate-type=lib --emit=obj @@ a.rs", {"a.rs": RUST}, tool="rustc"),
    case("timestamp: __DATE__", r"set ([^,]*)", "@@ gcc -c dated.c"),
    case("timestamp: tar", WITH, "tar cf b.tar @@ words"),
    case("timestamp: tar and gzip", WITH, "mkdir -p d; cp words d; tar czf b.tgz @@ d"),
    case("timestamp: gzip", WITH, "gzip -k @@ words"),
    case("timestamp: ar", r"modifier (D)", "ar rcU@@ b.a words"),
    case("timestamp: zip", r"with (touch [^,]*), .* (-X)", "cp words w; @@ zip -q b.zip w", applied="{} w; ZIPOPT={}"),
    case("timestamp: jar", WITH, "jar -c -f b.jar @@ words", tool="jar"),
    case(
        "timestamp: bytecode",
        r"(PYTHONDONTWRITEBYTECODE=1)",
        f"@@ {sys.executable} -S -c 'import module'",
        {"module.py": ""},
    ),
    case("timezone", r"set (\S+)", "export TZ=EST5; @@ zip -qX b.zip words"),
    case("user: tar", WITH, "tar cf b.tar @@ words"),
    case("user: zip", WITH, "zip -q @@ b.zip words"),
    case("libc-version", r"with (-static)", "gcc @@ a.c"),
    case(
        "home-access",
        r"with (HOME) set to an empty folder",
        "@@ sh -c 'cat ~/.rc || :'",
        applied='{}="$PWD/empty"',
        before="mkdir empty; : >~/.rc",
    ),
]


def prepared(case, workspace, name, words):
    """The action in a checkout of its own."""
    root = shutil.copytree(workspace.root, workspace.root.parent / name)
    for path, text in (case.files or {}).items():
        workspace.write(root / path, text.replace("@@", words))
    workspace.sh(case.before, cwd=root)
    env = workspace.env | {"PWD": f"{root}-link" if os.path.exists(f"{root}-link") else str(root)}
    return xtrace.Action(["sh", "-ec", case.script.replace("@@", words)], cwd=root, env=env)


def fixes_for(rule, subject, **options):
    report = xtrace.audit(subject, **options)
    assert report.run.returncode == 0, report.run.stderr
    return {finding.fix for finding in report.findings if finding.rule == rule}


@pytest.mark.parametrize("case", CASES)
def test_the_fix_works_elsewhere_and_leaves_the_command_cacheable(case, workspace, tmp_path):
    need("make", "zip", case.tool)
    workspace.env |= {"RUSTUP_HOME": os.environ.get("RUSTUP_HOME", os.path.expanduser("~/.rustup"))}
    (fix,) = fixes_for(case.rule, prepared(case, workspace, "first", case.faulty))
    assert str(tmp_path) not in fix
    action = prepared(case, workspace, "second", case.applied.format(*re.search(case.quoted, fix).groups()))
    fresh = shutil.copytree(action.cwd, tmp_path / "fresh", symlinks=True)

    with xtrace.Cache(tmp_path / "store") as cache:
        assert not cache.lookup(action)
        run = xtrace.trace(action)
        assert fixes_for(case.rule, run) == set()
        assert (stored := cache.store(action, run)), stored.reason
    for path in sorted(Path(action.cwd).rglob("*"), reverse=True):
        if not os.path.lexists(fresh / path.relative_to(action.cwd)):
            path.rmdir() if path.is_dir() else path.unlink()
    # Trust only spares the wait for a run in another second. A result that holds the time was refused above.
    with xtrace.Cache(tmp_path / "store", trust=True) as cache:
        assert (found := cache.lookup(action)), found.reason


@pytest.mark.parametrize(
    ("rule", "script", "declared"),
    [
        ("undeclared-read", "cat a.c ~/'a b'", "-i a.c"),
        ("undeclared-probe", "cat a.c; test -e words", "-i a.c"),
        ("undeclared-enumeration", "echo *; cat a.c", "-i a.c"),
        ("undeclared-write", "cat a.c >b; cat a.c >c", "-o b"),
    ],
)
def test_a_suggested_declaration_works_for_another_user(workspace, audit, tmp_path, rule, script, declared):
    workspace.sh(": >~/'a b'")
    findings = audit(script, **{"inputs" if declared.startswith("-i") else "outputs": declared.split()[1:]}).findings
    (flag,) = (re.match(r"add ([^,]*)", finding.fix)[1] for finding in findings if finding.rule == rule)
    home = {"HOME": str(shutil.move(workspace.env["HOME"], tmp_path / "other-home"))}
    options = f"--no-server {declared} {flag} -- sh -c {shlex.quote(script)}"
    assert f"[{rule}]" not in workspace.sh(f"xtrace audit {options}", env=home).stderr


def test_findings_with_one_fix_are_told_once_and_name_their_target(audit, workspace):
    objects = " ".join(f"{number}.o" for number in range(8))
    workspace.write("Makefile", f"all: {objects} stamp ; @:\n%.o: a.c a.h\n\tgcc -g -c a.c -o $@\nstamp:\n\tpwd >$@\n")
    report = audit("make -s")
    blocks = report.render().split("\n\n")[:-1]
    assert [block.splitlines()[1:] for block in blocks] == [
        [
            "  via: sh > make > gcc > as",
            "  target: 0.o at ${ROOT}/Makefile:2, and 7 more",
            "  also: ${ROOT}/1.o, ${ROOT}/2.o, ${ROOT}/3.o, ${ROOT}/4.o, ${ROOT}/5.o",
            "  and 2 more with this fix; --format json lists them all",
            '  fix: in the makefile, compile with -ffile-prefix-map="$$PWD"=.',
        ],
        [
            "  via: sh > make > sh",
            "  target: stamp at ${ROOT}/Makefile:4",
            "  fix: write a path relative to the workspace or to the output",
        ],
    ]
    findings = json.loads(report.render("json"))["findings"]
    assert [finding["within"]["name"] for finding in findings] == [*objects.split(), "stamp"]
    assert not any(finding.identity[-1] for finding in report.findings)  # Or older baselines would no longer match.
    assert report.render("html").count("-ffile-prefix-map") == 1


RULE = '[[rule]]\nprograms = ["{program}"]\ntraits = ["{quoted}"]\n'


@pytest.mark.parametrize(
    ("rule", "program", "script", "quoted", "settings"),
    [
        ("random", "shuf", "shuf words >b", r"the trait (\S+)", RULE),
        ("uncacheable", "cat", "cat /proc/uptime >/dev/null", r"--(ignore) its path", '{quoted} = ["/proc/uptime"]'),
        ("uncacheable", "find", "find . -mmin -5 -name words", r"the trait (\S+)", RULE),
    ],
    ids=["chance", "a kernel file", "the clock"],
)
def test_a_suggested_setting_works(audit, workspace, tmp_path, rule, program, script, quoted, settings):
    (fix,) = {finding.fix for finding in audit(script).findings if finding.rule == rule}
    workspace.write("xtrace.toml", settings.format(program=program, quoted=re.search(quoted, fix)[1]))
    command = ("--no-server", "--result", tmp_path / "result", "--", "sh", "-c", script)
    assert f"[{rule}]" not in workspace.xtrace("audit", *command).stderr
    workspace.xtrace("--cache", *command)
    result = json.loads((tmp_path / "result").read_text())
    assert result["strong"], result["reason"]
